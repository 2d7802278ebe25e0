import ast
from pathlib import Path

import pytest

import jaxpp

ROOT = Path(jaxpp.__file__).parent
ORDER = ["errors", "data", "datasets", "numerics", "hyperparameters", "kernels", "samplers", "models", "interop"]
ORDER += ["posterior", "engine", "studies", "cli"]


def imports(folder):
    for path in [*(ROOT / folder).rglob("*.py"), *ROOT.glob(f"{folder}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ORDER[1:])
def test_imports_point_one_way(layer):
    used = {name.split(".")[1] for name in imports(layer) if name.startswith("jaxpp.")}
    allowed = set(ORDER[: ORDER.index(layer) + 1])
    allowed = {"numerics": {"numerics"}, "samplers": {"numerics", "kernels", "samplers"}, "cli": {"cli"}}.get(
        layer, allowed
    )
    assert used <= allowed
