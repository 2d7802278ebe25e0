"""Which devices a run uses, and the modes of JAX that its threads must share."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpp.data.values import as_count
from jaxpp.numerics import forms

Devices: TypeAlias = int | str | jax.Device | Sequence[jax.Device] | None

_CHOICES = "devices must be a count, 'all', a kind such as 'cpu' or 'gpu', or a list of different JAX devices"


class Placement(NamedTuple):
    """Where a run takes place."""

    devices: tuple[jax.Device, ...]
    form: forms.Form  # of the computations that suit them

    @classmethod
    def choose(cls, devices: Devices) -> "Placement":
        """Read the user's `devices`, and JAX's default device in the calling thread."""
        chosen = as_devices(devices)
        return cls(chosen, forms.form_for(chosen[0]))

    @property
    def uses_threads(self) -> bool:
        """Whether host threads keep the cores busy, in place of one call that is sharded over devices."""
        return self.form == "cpu" and len(self.devices) == 1

    @contextlib.contextmanager
    def entered(self, *, x64: bool) -> Iterator[None]:
        """Set JAX's modes, which belong to a thread and are not inherited by others."""
        with jax.enable_x64(x64), jax.default_device(self.devices[0]), forms.only(self.form):
            yield


def as_devices(devices: Devices) -> tuple[jax.Device, ...]:
    """A name such as "cpu" or "gpu" is every device of that kind, and a number that many of the default kind."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if devices is None and isinstance(default, jax.Device):
        return (default,)
    if isinstance(devices, str) and devices != "all":
        return _of_platform(devices)
    local = _of_platform(getattr(default, "platform", default))
    if devices is None or isinstance(devices, str):
        return local
    if isinstance(devices, int | np.integer):
        if as_count(devices, "devices") > len(local):
            raise ValueError(f"devices is {devices}, but JAX finds only {len(local)}: {', '.join(map(str, local))}.")
        return local[:devices]
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not listed or not all(isinstance(device, jax.Device) for device in listed) or len(set(listed)) < len(listed):
        raise ValueError(f"{_CHOICES}; not {devices!r}.")
    return listed


def free_memory(device: jax.Device) -> float:
    """Return the bytes that a device has left. A CPU reports none, and shares the host's."""
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", np.inf) - statistics.get("bytes_in_use", 0)


def _of_platform(platform: str | None) -> tuple[jax.Device, ...]:
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError as error:
        raise ValueError(
            f"{_CHOICES}. JAX finds no device of the kind {platform!r}, and its default is {jax.default_backend()!r}."
        ) from error
