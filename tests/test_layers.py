import ast
from pathlib import Path

import pytest

import jaxpp

ROOT = Path(jaxpp.__file__).parent
ORDER = ["errors", "data", "datasets", "numerics", "hyperparameters", "kernels", "samplers", "models", "interop"]
ORDER += ["posterior", "engine", "studies", "cli"]
STRICTER = {"numerics": {"numerics"}, "samplers": {"numerics", "kernels", "samplers"}, "cli": {"cli"}}


def nodes(layer):
    for path in [*(ROOT / layer).rglob("*.py"), *ROOT.glob(f"{layer}.py")]:
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(layer):
    for path, node in nodes(layer):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which this test cannot follow."
            yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((path.name, alias.name) for alias in node.names)


def test_every_part_has_a_place():
    assert {path.stem for path in ROOT.iterdir() if not path.name.startswith(("_", "py."))} == set(ORDER)


@pytest.mark.parametrize("layer", ORDER)
def test_imports_point_one_way(layer):
    names = {name for _, name in imports(layer)}
    used = {name.split(".")[1] for name in names if name.startswith("jaxpp.")}
    assert used <= STRICTER.get(layer, set(ORDER[: ORDER.index(layer) + 1]))
    assert layer == "cli" or "jaxpp" not in names
    assert not any(name.startswith("jax._src") for name in names)


def test_data_needs_jax_only_to_read_a_key():
    assert [file for file, name in imports("data") if name.split(".")[0] in ("jax", "numpyro")] == ["thinning.py"]


def test_the_command_line_uses_only_the_public_interface():
    attributes = [node for _, node in nodes("cli") if isinstance(node, ast.Attribute) and not node.attr.endswith("__")]
    assert [node.attr for node in attributes if node.attr.startswith("_")] == []
    assert {node.attr for node in attributes if getattr(node.value, "id", "") == "pp"} <= set(jaxpp.__all__)
