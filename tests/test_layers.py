import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxpp

ROOT = Path(jaxpp.__file__).parent
ORDER = ["errors", "notes", "machine", "data", "datasets", "numerics", "hyperparameters", "mcmc", "kernels"]
ORDER += ["likelihoods", "models", "terms", "papers", "interop", "storage", "posterior", "engine", "studies", "cli"]
STRICTER = {"numerics": {"numerics"}, "mcmc": {"numerics", "mcmc"}, "cli": {"cli", "models", "data", "storage"}}
# What may be known of models above the storage: the contract, the choice of a default, and the rules for bins.
CONTRACT = {"protocols", "closed_form", "reports", "user", "registry", "binning", "effects", "resimulation"}
SUBCLASSES_FROM = {"terms": "models", "papers": "models"}  # A subclass may use what it inherits.
OF_NAMED_TUPLES = {"_replace", "_asdict", "_make", "_fields"}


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
    inner = {name.rpartition(".")[0] for _, name in imports("cli") if name.startswith(("jaxpp.models", "jaxpp.data"))}
    assert {name for _, name in imports("cli") if name.startswith("jaxpp.storage")} == {
        "jaxpp.storage.staging.staged_together"
    }
    # Beyond it are only the models' names, reading a file, and checks that come before the data are made.
    checks = {"jaxpp.data.counts", "jaxpp.data.count_suspicions", "jaxpp.data.polygon", "jaxpp.data.schedule"}
    checks |= {"jaxpp.data.clock"}
    assert {name for name in inner if not name.startswith("jaxpp.data.tables.")} == {"jaxpp.models.registry", *checks}
    assert {node.attr for node in attributes if getattr(node.value, "id", "") == "pp"} <= set(jaxpp.__all__)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(layer):
    """The names of a package's functions and classes, and those that it assigns or declares."""
    for _, node in nodes(layer):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def used_members(node):
    """An attribute, or a name that is given to `getattr` or the like as text."""
    if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "sys":
        yield node.attr
    elif isinstance(node, ast.Call) and re.search(r"(get|has|set)attr(__)?$", ast.unparse(node.func)):
        yield from (each.value for each in node.args[1:2] if isinstance(each, ast.Constant))


@pytest.mark.parametrize("layer", ORDER)
def test_no_package_uses_the_private_names_of_another(layer):
    own = {*defined(layer), *defined(SUBCLASSES_FROM.get(layer, layer)), *OF_NAMED_TUPLES}
    own.add("_filename")  # That is where dateutil keeps a zone's name.
    members = [(path.name, name) for path, node in nodes(layer) for name in used_members(node)]
    assert [(file, name) for file, name in members if is_private(name) and name not in own] == []
    assert [name for _, name in imports(layer) if any(map(is_private, name.split(".")))] == []


@pytest.mark.parametrize("layer", ["posterior", "engine", "studies"])
def test_nothing_above_the_storage_knows_a_model_or_a_sampler(layer):
    below = ("jaxpp.models", "jaxpp.mcmc", "jaxpp.terms", "jaxpp.papers")
    parts = [name.split(".")[1:3] for _, name in imports(layer) if name.startswith(below)]
    assert parts and [each for each in parts if each[0] != "models" or each[1] not in CONTRACT] == []


def test_no_import_runs_in_a_circle():
    """Imports inside functions, and those only for type checkers, count too."""

    def module(path):
        return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")

    needs = {module(path): set() for path in ROOT.rglob("*.py")}
    for path, node in nodes(""):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            needs[module(path)] |= {name if name in needs else node.module for name in names}
        elif isinstance(node, ast.Import):
            needs[module(path)] |= {alias.name for alias in node.names}
    graphlib.TopologicalSorter(needs).prepare()


def test_every_field_of_a_state_an_info_and_a_problem_is_described():
    found = [(path, node) for layer in ORDER for path, node in nodes(layer) if isinstance(node, ast.ClassDef)]
    found = [(path, node) for path, node in found if node.name in ("State", "Info", "Problem")]
    assert len(found) > 15
    for path, node in found:
        lines = path.read_text(encoding="utf-8").splitlines()
        fields = [lines[each.end_lineno - 1] for each in node.body if isinstance(each, ast.AnnAssign)]
        assert [line for line in fields if not re.search(r"  # (\(.*?\) )?[^(]*[a-z]", line)] == [], path
