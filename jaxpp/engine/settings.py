"""Checking the arguments that every way of fitting shares."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpp.data.arguments import Seed
from jaxpp.data.values import as_count
from jaxpp.posterior.diagnostics.convergence import Verdict


class Settings(NamedTuple):
    """The user's choices. None leaves one to the engine."""

    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    thinning: int | None = None
    dtype: np.dtype | None = None
    many: bool = False  # whether fits share compiled calls and storage, and so default to fewer chains and draws
    enough: Verdict | None = None  # a weaker standard than convergence, at which an open-ended run may stop
    brief: bool = False  # whether posteriors are only measured, so that an open-ended run should be as short as it can

    @property
    def given(self) -> dict[str, object]:
        """Those that are not at their defaults."""
        return {name: value for name, value in self._asdict().items() if value is not None and value is not False}

    @classmethod
    def read(
        cls,
        num_chains: int | None = None,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> "Settings":
        """Check each."""
        return cls(
            None if num_chains is None else as_count(num_chains, "num_chains"),
            None if num_warmup is None else as_count(num_warmup, "num_warmup", minimum=0),
            None if num_samples is None else as_count(num_samples, "num_samples"),
            None if thinning is None else as_count(thinning, "thinning"),
            _as_dtype(dtype),
        )


def seed_words(seed: Seed) -> np.ndarray:
    """Reduce a seed to the two words of a key, the same in 32-bit and 64-bit mode."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.ndim(seed) == 0:
        number = as_count(seed, "seed", minimum=0)
        return np.array([number >> 32, number & 0xFFFFFFFF], np.uint32)
    words = np.asarray(seed)
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"seed must be an integer or one JAX key, not an array of shape {words.shape}.")
    return words.reshape(-1, 2).sum(axis=0, dtype=np.uint32)


def derived(words: np.ndarray, *path: int) -> np.ndarray:
    """Return the words of an independent key for each `path`."""
    return np.random.SeedSequence(words.tolist(), spawn_key=path).generate_state(2)


def _as_dtype(dtype: DTypeLike | None) -> np.dtype | None:
    with contextlib.suppress(TypeError):
        if dtype is None or np.dtype(dtype) in (np.float32, np.float64):
            return None if dtype is None else np.dtype(dtype)
    raise ValueError(f"dtype must be 'float32', 'float64' or None, not {dtype!r}.")
