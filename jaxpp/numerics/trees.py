"""Making dataclasses into pytrees, naming their leaves, and stacking them on the host."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")
Kind = TypeVar("Kind", bound=type[Any])

# What extends a leaf, by the end of its path: a number, copies of its last entry, the leaf again, or each of its rows
# several times. A leaf that is not listed is extended by zeros.
Padding = Mapping[str, float | Literal["edge", "wrap", "repeat rows"]]


def as_pytree(kind: Kind) -> Kind:
    """Register a dataclass with JAX. A field with the metadata `static` is part of the structure, and not a leaf.

    JAX's own `register_dataclass` takes two classes with like fields for one structure. Now and then, `jit` would
    then run one kernel's compiled code for another kernel.
    """
    static = [each.name for each in dataclasses.fields(kind) if each.metadata.get("static")]
    children = [each.name for each in dataclasses.fields(kind) if each.name not in static]
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(tree, name) for name in children], tuple(getattr(tree, name) for name in static)

    def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values, structure = flatten(tree)
        return list(zip(keys, values, strict=True)), structure

    def unflatten(structure: Any, values: Any) -> Any:
        return kind(**dict(zip((*static, *children), (*structure, *values), strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)
    return kind


def paths(tree: object) -> list[str]:
    """Return for each leaf the fields, keys or indices that lead to it, joined by dots."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)]


def stack(trees: Sequence[Tree], padding: Padding | None) -> Tree:
    """Stack pytrees of one structure along a new first axis. Without `padding`, their leaves must have one shape."""
    stacked = []
    for path, leaves in zip(paths(trees[0]), zip(*map(jax.tree.leaves, trees), strict=True), strict=True):
        arrays = [np.asarray(leaf) for leaf in leaves]
        if len(shapes := {array.shape for array in arrays}) > 1:
            if padding is None:
                raise ValueError(
                    f"The problems' '{path}' has the shapes {sorted(shapes)}. Pad it to one shape in `prepare`."
                )
            fill = next((fill for end, fill in padding.items() if f".{path}".endswith(f".{end}")), 0.0)
            arrays = [_extended(array, np.max(list(shapes), axis=0), fill) for array in arrays]
        stacked.append(np.stack(arrays))
    return jax.tree.unflatten(jax.tree.structure(trees[0]), stacked)


def _extended(array: np.ndarray, shape: np.ndarray, fill: float | Literal["edge", "wrap", "repeat rows"]) -> np.ndarray:
    if fill == "repeat rows":
        return _extended(np.repeat(array, shape[0] // len(array), axis=0), shape, 0.0)
    widths = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
    return np.pad(array, widths, fill) if isinstance(fill, str) else np.pad(array, widths, constant_values=fill)
