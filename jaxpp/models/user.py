"""Running a user's own model, which has the four methods and extends nothing."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.models.protocols import FourMethods, HasPriorDraws, Model, Sample
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.random import Key, is_key
from jaxpp.numerics.static import Static


@dataclass(frozen=True, eq=False, repr=False)
class UserModel(Static[FourMethods], Model[object, object], HasPriorDraws):
    """Gives the defaults to any object with the four methods."""

    def prepare(self, data: Dataset) -> object:
        return self.inner.prepare(data)

    def init(self, key: Key, problem: object) -> object:
        return self.inner.init(key, problem)

    def step(self, key: Key, state: object, problem: object) -> tuple[object, object]:
        return self.inner.step(key, state, problem)

    def intensity(self, state: object, problem: object, x: Array) -> Array:
        return self.inner.intensity(state, problem, x)

    def draw(self, key: Key, state: object, problem: object) -> object:
        """A state may carry a random key, which NumPy can hold only as its bits."""
        return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)

    def anchored(self, like: Dataset) -> Self:
        return self

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        sample_prior = getattr(self.inner, "sample_prior", None)
        if not callable(sample_prior):
            raise TypeError("To be calibrated, your model needs `sample_prior(key, problem)`, which returns a state.")
        problem = self.prepare(like)
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(int(rng.integers(1 << 31))), size)
            draw = jax.vmap(lambda key, problem: self.draw(key, sample_prior(key, problem), problem), (0, None))
            return Sample(self.family(problem), jax.device_get(draw(keys, on_device(problem))), {})

    def __repr__(self) -> str:
        return repr(self.inner)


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
