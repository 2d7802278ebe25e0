"""The exception and the warning that users can catch."""


class DataError(ValueError):
    """The data, or a time asked about, cannot be used. The message names the cause."""


class ConvergenceWarning(UserWarning):
    """The chains may not represent the posterior."""
