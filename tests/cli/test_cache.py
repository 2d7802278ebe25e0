"""Whoever can write to the cache of compiled code can have their code run."""

import ast
import os
import stat
from pathlib import Path

import jax
import pytest

import jaxpp
from jaxpp.cli.cache import turn_on

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What the command would tell JAX."""
    updates = {}
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    monkeypatch.setattr("jaxpp.cli.cache._folder", lambda: None)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "caches" / name)
    return updates


def test_the_cache_is_private(settings, tmp_path):
    (tmp_path / "caches" / "jaxpp").mkdir(0o755, parents=True)
    turn_on()
    assert stat.S_IMODE(os.stat(settings["jax_compilation_cache_dir"]).st_mode) == 0o700


@pytest.mark.parametrize("shared", ["caches", "caches/jaxpp"])
def test_a_cache_that_others_can_write_to_is_not_used(shared, settings, tmp_path):
    (tmp_path / "caches" / "jaxpp").mkdir(parents=True)
    (tmp_path / shared).chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        turn_on()
    assert settings == {"jax_enable_compilation_cache": False}


def test_no_pickle_is_read_anywhere():
    forbidden = {"pickle", "cloudpickle", "dill", "marshal", "shelve", "read_pickle", "allow_pickle", "deserialize"}
    for path in Path(jaxpp.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        names = {getattr(node, field, None) for node in nodes for field in ("name", "module", "attr", "arg")}
        assert not names & forbidden, path
