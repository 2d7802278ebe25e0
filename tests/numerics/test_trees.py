from pathlib import Path

import jax
import numpy as np

import jaxpp
from jaxpp.kernels.indicator import Arc, Window
from jaxpp.numerics.trees import paths


def test_kernels_with_the_same_fields_cannot_share_compiled_code():
    window, arc = (kind(np.ones(()), np.ones(1)) for kind in (Window, Arc))
    assert jax.tree.structure(window) != jax.tree.structure(arc)
    assert type(jax.tree.map(np.negative, arc)) is Arc and paths(arc) == ["width", "stretch"]


def test_no_class_is_registered_in_the_way_that_would_allow_it():
    sources = Path(jaxpp.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "register_dataclass" in path.read_text(encoding="utf-8")] == ["trees.py"]
