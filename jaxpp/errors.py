"""The exception and the warning that users can catch."""


class DataError(ValueError):
    """The data, or a time asked about, cannot be used. The message names the cause, and any rows from 0."""


class ConvergenceWarning(UserWarning):
    """The chains may not represent the posterior. The message says what fell short, and what to try."""
