"""Running a user's own model, which has the four methods and extends nothing."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import unwrap_for_one_curve
from jaxpp.data.values import warn
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import FourMethods, HasPriorDraws, Model, Sample
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.random import Key, is_key
from jaxpp.numerics.static import Static


@dataclass(frozen=True, eq=False, repr=False)
class UserModel(Static[FourMethods], Model[object, object], HasPriorDraws):
    """Gives the defaults to any object with the four methods, and uses its `parameters` and `adapt` if it has them."""

    extras: bool = True  # whether those two are used

    def prepare(self, data: Dataset) -> object:
        unwrap_for_one_curve(data, type(self.inner).__name__)
        return self.inner.prepare(data)

    def init(self, key: Key, problem: object) -> object:
        return self.inner.init(key, problem)

    def step(self, key: Key, state: object, problem: object) -> tuple[object, object]:
        return self.inner.step(key, state, problem)

    def intensity(self, state: object, problem: object, x: Array) -> Array:
        return self.inner.intensity(state, problem, x)

    def parameters(self, state: object, problem: object) -> dict[str, Array]:
        def as_arrays(values: Mapping[str, Any]) -> dict[str, Array]:
            return {str(name): jnp.asarray(value) for name, value in values.items()}

        return self._call_extra("parameters", (state, problem), as_arrays, otherwise={})

    def adapt(self, state: object, info: object, iteration: Array) -> object:
        def like_state(tuned: object) -> object:
            return jax.tree.map(lambda old, new: old if new is old else jnp.asarray(new, old.dtype), state, tuned)

        return self._call_extra("adapt", (state, info, iteration), like_state, otherwise=state)

    def draw(self, key: Key, state: object, problem: object) -> object:
        """A state may carry a random key, which NumPy can hold only as its bits."""
        return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)

    def with_defaults_from(self, like: Dataset) -> Self:
        return self

    def with_level(self, level: LevelPrior) -> Self:
        return self

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        sample_prior = getattr(self.inner, "sample_prior", None)
        if not callable(sample_prior):
            raise TypeError("To be calibrated, your model needs `sample_prior(key, problem)`, which returns a state.")

        def draw_one(key: Key, problem: object) -> tuple[object, dict[str, Array]]:
            state = sample_prior(key, problem)
            return self.draw(key, state, problem), self.parameters(state, problem)

        problem = self.prepare(like)
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(int(rng.integers(1 << 31))), size)
            drawn = jax.vmap(draw_one, (0, None))(keys, on_device(problem))
            return Sample(self.family(problem), *jax.device_get(drawn))

    def __repr__(self) -> str:
        return repr(self.inner)

    def _identity(self) -> object:
        return super()._identity(), self.extras

    def _call_extra(self, name: str, arguments: tuple, check: Callable[[Any], Any], *, otherwise: object) -> Any:
        """A method may have this name and another purpose, so one that does not suit is passed over."""
        method = getattr(self.inner, name, None)
        if not (self.extras and callable(method) and _takes(method, arguments)):
            return otherwise
        try:
            return check(method(*arguments))
        except Exception as error:
            warn(f"Your model's `{name}` is not used, since calling it gave {type(error).__name__}: {error}")
            return otherwise


def _takes(method: Callable[..., object], arguments: tuple) -> bool:
    try:
        inspect.signature(method).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True


def as_model(model: FourMethods) -> Model:
    """Accept a built-in model, or any object with the four public methods."""
    if isinstance(model, type):
        raise TypeError(f"model must be an instance: write {model.__name__}(), not {model.__name__}.")
    if isinstance(model, Model):
        return model
    missing = [name for name in ("prepare", "init", "step", "intensity") if not callable(getattr(model, name, None))]
    if missing:
        raise TypeError(f"{model!r} is not a model: it lacks {', '.join(missing)}. Try jaxpp.GammaChain().")
    return UserModel(model)
