"""Naming the leaves of pytrees."""

import jax


def paths(tree: object) -> list[str]:
    """Return for each leaf the fields, keys or indices that lead to it, joined by dots."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)]
