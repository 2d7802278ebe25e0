"""NumPyro's distributions as a public name and the constructor's arguments, which outlast NumPyro's internals."""

import inspect
import warnings
from types import ModuleType
from typing import Any

import numpy as np

_ATTRIBUTES = {"base_distribution": "base_dist"}  # Arguments that are kept under another name.


def take_apart(value: object) -> tuple[str, dict[str, object] | None] | None:
    """Return a name and the arguments, which a constant such as `constraints.real` lacks. None if not NumPyro's."""
    for prefix, (module, base) in _families().items():
        if not isinstance(value, base):
            continue
        public = {name: each for name, each in vars(module).items() if not name.startswith("_")}
        if name := next((name for name, each in public.items() if each is type(value)), None):
            arguments = _arguments(value)
            _check(value, put_together(f"{prefix}.{name}", arguments))
            return f"{prefix}.{name}", arguments
        if name := next((name for name, each in public.items() if type(each) is type(value) and each == value), None):
            return f"{prefix}.{name}", None
    return None


def put_together(name: str, arguments: dict[str, object] | None) -> object:
    """Invert `take_apart`. Nothing but a distribution, a transform or a constraint is ever made."""
    prefix, _, public = name.partition(".")
    module, base = _families()[prefix]
    found = getattr(module, public)
    if arguments is None and isinstance(found, base):
        return found
    if arguments is None or not isinstance(found, type) or not issubclass(found, base):
        raise TypeError(f"{name} is not one of NumPyro's {prefix}.")
    return found(**arguments)


def _families() -> dict[str, tuple[ModuleType, type]]:
    from numpyro import distributions
    from numpyro.distributions import constraints, transforms

    return {
        "distributions": (distributions, distributions.Distribution),
        "transforms": (transforms, transforms.Transform),
        "constraints": (constraints, constraints.Constraint),
    }


def _arguments(value: object) -> dict[str, object]:
    parameters = list(inspect.signature(type(value).__init__).parameters.values())[1:]
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    derived = {"validate_args", *(("covariance_matrix", "precision_matrix") if "scale_tril" in names else ())}
    found = {name: _ATTRIBUTES.get(name, name) for name in names if name not in derived}
    return {name: getattr(value, attribute) for name, attribute in found.items() if hasattr(value, attribute)}


def _check(original: Any, copy: Any) -> None:
    """That attributes equal arguments is only a convention, so see that the copy has the same density."""
    if not hasattr(original, "log_prob"):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Some of the places lie outside the support.
        values = np.array([0, 1, 2, 5] if original.support.is_discrete else [-0.7, 0.01, 0.4, 3.0, 80.0])
        places = np.multiply.outer(values, np.ones(original.shape(), values.dtype))
        if not np.allclose(original.log_prob(places), copy.log_prob(places), rtol=1e-4, atol=1e-4, equal_nan=True):
            raise TypeError(f"{type(original).__name__} cannot be rebuilt from its attributes")
