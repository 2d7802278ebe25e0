import pytest

from jaxpp.cli import main as cli


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.cache, "turn_on", lambda: None)
