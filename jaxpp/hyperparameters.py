"""Checking hyperparameters on the host, before anything compiles."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpp.data.values import as_positive
from jaxpp.numerics.arrays import cast
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.priors import DefaultPrior, Distribution, Hyperparameter, ShiftedLogNormal, constrain, is_learned

_ROWS_AT_ONCE = 4096
_constrain_rows = jax.jit(jax.vmap(constrain, in_axes=(None, 0)))


def positive_or_prior(value: Hyperparameter | None, name: str) -> Hyperparameter | None:
    """Accept None, a positive number, or a proper NumPyro distribution of one."""
    checked = _number_or_prior(value, name, 0, np.inf, "positive")
    return as_positive(value, name) if isinstance(checked, float) else checked


def fraction_or_prior(value: Hyperparameter | None, name: str) -> Hyperparameter | None:
    """Accept a number from 0 up to but not 1, or a proper NumPyro distribution of one."""
    checked = _number_or_prior(value, name, 0, 1, "between 0 and 1")
    if isinstance(checked, float) and not 0 <= checked < 1:
        raise ValueError(f"{name} must be at least 0 and under 1, not {value!r}.")
    return checked


def real_or_prior(value: Hyperparameter | None, name: str) -> Hyperparameter | None:
    """Accept None, a finite number, or a proper NumPyro distribution of one."""
    checked = _number_or_prior(value, name, -np.inf, np.inf, "real")
    if isinstance(checked, float) and not np.isfinite(checked):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return checked


def real_or_normal(value: Hyperparameter | None, name: str) -> Hyperparameter | None:
    """Accept None, a finite number, or a NumPyro `Normal`."""
    checked = real_or_prior(value, name)
    if is_learned(checked):
        from numpyro.distributions import Normal

        if type(checked) is not Normal:
            raise ValueError(f"The prior on {name} must be a Normal, not a {type(checked).__name__}.")
    return checked


def _number_or_prior(
    value: Hyperparameter | None, name: str, lowest: float, highest: float, wanted: str
) -> Hyperparameter | None:
    if value is None:
        return None
    if not is_learned(value):
        if np.asarray(value).dtype.kind not in "iuf" or np.ndim(value):
            raise ValueError(f"{name} must be one number that is {wanted}, or a NumPyro distribution; not {value!r}.")
        return float(value)
    kind = check_prior(value, name)
    if value.support.is_discrete:
        raise ValueError(f"The prior on {name} must be continuous, but {kind} is discrete.")
    lower, upper = (np.asarray(bound) for bound in support_bounds(value))
    if not lowest <= lower < upper <= highest:
        raise ValueError(
            f"{name} must be {wanted}, but its prior {kind} has the support ({lower}, {upper}). "
            "Use a prior that stays in range, or truncate this one."
        )
    return value


def support_bounds(prior: Distribution) -> tuple[float, float]:
    """Return the ends of a distribution's support."""
    if isinstance(prior, DefaultPrior):
        return prior.floor, np.inf
    return getattr(prior.support, "lower_bound", -np.inf), getattr(prior.support, "upper_bound", np.inf)


def check_prior(prior: Distribution, name: str) -> str:
    """Require a proper NumPyro distribution of one number, and return the name of its kind."""
    from numpyro import distributions

    kind = type(prior).__name__
    if not isinstance(prior, distributions.Distribution):
        raise ValueError(f"The prior on {name} must be a NumPyro distribution, not {kind}.")
    if isinstance(prior, distributions.ImproperUniform):
        raise ValueError(f"The prior on {name} must be proper, and {kind} is not.")
    if prior.shape():
        raise ValueError(f"The prior on {name} must describe one number, but {kind} has shape {prior.shape()}.")
    if any(np.isnan(np.asarray(leaf, float)).any() for leaf in jax.tree.leaves(prior)):
        raise ValueError(f"The prior on {name} has a parameter that is NaN.")
    for parameter, constraint in prior.arg_constraints.items():
        value = vars(prior).get(parameter)
        if value is not None and np.any(np.asarray(value) < getattr(constraint, "lower_bound", -np.inf)):
            raise ValueError(f"The prior on {name} is impossible: {kind} has {parameter}={value}.")
    return kind


def is_proper_and_continuous(prior: object) -> bool:
    """Whether this is such a NumPyro distribution, of any shape."""
    from numpyro import distributions

    if not isinstance(prior, distributions.Distribution) or isinstance(prior, distributions.ImproperUniform):
        return False
    return not prior.support.is_discrete


def one_of(value: object, name: str, choices: tuple[str, ...]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")


def constrain_rows(hyperparameters: tuple[Hyperparameter, ...], free: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Apply `constrain` to each row of `free`. NumPy's rows go in float64, in blocks of one size that compile once."""
    if isinstance(free, jax.Array):
        return _constrain_rows(hyperparameters, free)
    defaults = [each for each in hyperparameters if isinstance(each, DefaultPrior)]
    if len(defaults) == len(hyperparameters):  # These need no compiling.
        with np.errstate(over="ignore"):
            columns = list(zip(defaults, free.T, strict=True))
            values = np.column_stack([each.value_of(column, np) for each, column in columns])
            return values, np.sum([each.log_density_of_free(column, np) for each, column in columns], axis=0)
    padded = np.zeros((-(-len(free) // _ROWS_AT_ONCE) * _ROWS_AT_ONCE, free.shape[1]))
    padded[: len(free)] = free
    with jax.enable_x64(True):
        blocks = [_constrain_rows(hyperparameters, block) for block in np.split(padded, len(padded) // _ROWS_AT_ONCE)]
    values, log_prior = (np.concatenate([np.asarray(each) for each in parts]) for parts in zip(*blocks, strict=True))
    return values[: len(free)], log_prior[: len(free)]


class Start(NamedTuple):
    """Where a hyperparameter's chains begin."""

    value: float
    free: float  # its unconstrained coordinate, or NaN if it is fixed


def free_coordinates(*starts: Start) -> np.ndarray:
    """Return the unconstrained coordinates of those that are learned."""
    return np.array([start.free for start in starts if not np.isnan(start.free)])


def starting_point(hyperparameter: Hyperparameter, guess: float, *, signed: bool = False, within: float = 1.0) -> Start:
    """Return a value between a hyperparameter's prior and `guess`.

    The guess counts as a normal observation of the value's log, or if `signed` of the value, with the sd `within`.
    """
    if not is_learned(hyperparameter):
        return Start(hyperparameter, np.nan)
    free = np.linspace(-60, 60, _ROWS_AT_ONCE)[:, None]
    values, log_prior = constrain_rows((hyperparameter,), free)
    with np.errstate(all="ignore"):
        score = log_prior - (values[:, 0] - guess if signed else np.log(values[:, 0] / guess)) ** 2 / (2 * within**2)
    best = np.argmax(np.where(np.isfinite(score), score, -np.inf))
    return Start(float(values[best, 0]), float(free[best, 0]))


def sits_at_floor(prior: Hyperparameter, draws: np.ndarray, within: float) -> bool:
    """Whether this is a default prior with a floor, which most of the `draws` exceed by under that share of it."""
    if not isinstance(prior, ShiftedLogNormal) or prior.floor <= 0:
        return False
    return bool(np.mean(draws < (1 + within) * prior.floor) > 0.5)


def draw_from(prior: Hyperparameter, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw `size` values in float64, or repeat a fixed one."""
    if not is_learned(prior):
        return np.full((size, *np.shape(prior)), prior, float)
    with jax.enable_x64(True):
        return np.asarray(cast(prior, np.float64).sample(jax.random.key(int(rng.integers(1 << 31))), (size,)), float)


def unconstrain(hyperparameters: tuple[Hyperparameter, ...], values: np.ndarray) -> np.ndarray:
    """Invert `constrain_rows`, for (hyperparameters, rows) values."""
    from numpyro.distributions import biject_to

    with jax.enable_x64(True):
        free = [
            biject_to(each.support).inv(row)
            for each, row in zip(hyperparameters, values, strict=True)
            if is_learned(each)
        ]
        return np.reshape(free, (len(free), values.shape[1])).T


class PriorTable(NamedTuple):
    """A prior on a fine grid of its unconstrained coordinate, so that NumPy alone can evaluate it."""

    free: np.ndarray
    log_values: np.ndarray
    log_prior: np.ndarray

    @property
    def mode(self) -> float:
        return float(self.free[np.argmax(self.log_prior)])

    def span(self, log_drop: float) -> np.ndarray:
        """Return the ends of the stretch where the log density is within `log_drop` of its highest."""
        inside = np.flatnonzero(self.log_prior > self.log_prior.max() - log_drop)
        return self.free[[max(inside[0] - 1, 0), min(inside[-1] + 1, len(self.free) - 1)]]

    def value(self, free: AnyArray) -> AnyArray:
        xp = namespace(free)
        return xp.exp(xp.interp(free, self.free, self.log_values))

    def log_density(self, free: AnyArray) -> AnyArray:
        return namespace(free).interp(free, self.free, self.log_prior)


def tabulate_prior(prior: Distribution) -> PriorTable:
    """Take the prior of a positive number. The grid closes in on its bulk, and keeps a coarse one beyond."""
    free, tables = np.linspace(-60, 60, _ROWS_AT_ONCE), []
    for _ in range(2):
        values, log_prior = constrain_rows((prior,), free[:, None])
        if not np.any(usable := np.isfinite(log_prior) & (values[:, 0] > 0)):
            raise ValueError(f"The prior {type(prior).__name__} has no finite density anywhere. Check its parameters.")
        tables.append(PriorTable(free[usable], np.log(values[usable, 0]), log_prior[usable]))
        low, high = tables[-1].span(20)
        free = np.linspace(low, high, _ROWS_AT_ONCE)
    columns = np.hstack(tables)
    return PriorTable(*columns[:, np.unique(columns[0], return_index=True)[1]])
