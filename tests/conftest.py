import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Or the first worker would take most of a GPU.
gc.set_threshold(20_000)  # Tracing makes many small objects, and a worker's heap is large.
# Most of the suite's time is compiling, and its data are small.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"  # They compile a third faster, and their code is slower.


def xla_accepts(flags):
    """A flag that XLA does not know ends the process, so it is tried in another."""
    command = [sys.executable, "-c", "import jax; jax.numpy.ones(2)"]
    return not subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the long statistical tests")


def pytest_configure(config):
    """Workers and subprocesses share compiled code, for this run only."""
    if "XLA_FLAGS" not in os.environ:
        older = not config.getoption("--thorough") and xla_accepts(OLDER_EMITTERS)
        os.environ["XLA_FLAGS"] = f"{QUICK_TO_COMPILE} {OLDER_EMITTERS}" if older else QUICK_TO_COMPILE
    # ArviZ writes a file at its first import of the day, and workers that did so at once would collide.
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        subprocess.run([sys.executable, "-c", "import arviz"], capture_output=True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxpp-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ.update(JAX_COMPILATION_CACHE_DIR=folder.name, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2")


def pytest_collection_modifyitems(config, items):
    for item in items:
        marks = list(item.iter_markers("thorough"))
        if len(marks) > 1 or any(mark.args for mark in marks):
            raise pytest.UsageError(f"Mark {item.nodeid} as thorough just once, and with no arguments.")
    if not config.getoption("--thorough"):
        unwanted = {"thorough"} if "slow" in config.getoption("markexpr") else {"thorough", "slow"}
        left_out = {item for item in items if unwanted & {mark.name for mark in item.iter_markers()}}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def room_to_compile():
    """Many tests compile outside the engine, and those that count compilations must not lose code midway."""
    from jaxpp.engine import programs

    programs.release_above(0.65)


@pytest.fixture(autouse=True)
def closed_figures():
    """Matplotlib warns once twenty are open, which would fail whichever test came next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=["cpu", "accelerator"])
def form(request):
    """Runs a test with the computations that suit a CPU, and again, still on the CPU, with an accelerator's."""
    from jaxpp.numerics import forms

    with forms.only(request.param):
        yield request.param


@pytest.fixture
def as_on_an_accelerator():
    from jaxpp.numerics import forms

    with forms.only("accelerator"):
        yield


@pytest.fixture
def on_the_cpu():
    """For tests of what only a CPU promises, such as its calls and its exact repeats, on a machine that has a GPU."""
    import jax

    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def set_cores(monkeypatch, on_the_cpu):
    def pretend(count):
        for module in ("driver", "chains"):
            monkeypatch.setattr(f"jaxpp.engine.{module}.core_count", lambda: count)

    return pretend


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data that may not ship with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def coal_fit():
    import jaxpp as pp

    return pp.fit(pp.datasets.coal(), num_samples=128)


@pytest.fixture
def compilations():
    """Collects the name of every function that gets compiled."""
    import jax

    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
