import runpy
import sys
from pathlib import Path

import matplotlib.image
import pytest

pytestmark = pytest.mark.thorough

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize(
    ("script", "figures", "expected"),
    [
        ("lo", 1, "Paths within"),
        ("arjas_heikkinen", 6, "mean number of steps"),
        ("gugushvili", 13, "| Coal: bins by rule (14) | 48 | 48 |"),
        ("ishwaran_james", 3, "thiotepa"),
        ("komaki", 2, "| 16.28, 11 | 16.28, 11 |"),
    ],
)
def test_quick_mode_draws_every_figure(script, figures, expected, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(FOLDER / f"{script}.py"), run_name="__main__")
    numbers = (tmp_path / "numbers.md").read_text(encoding="utf-8")
    assert expected in numbers and "nan" not in numbers
    assert [matplotlib.image.imread(file).std() > 0.03 for file in tmp_path.glob("*.png")] == [True] * figures
