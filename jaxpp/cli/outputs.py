"""Writing a fit's files. A failure leaves the earlier ones as they were."""

import os
import tempfile
from pathlib import Path

import pandas as pd

import jaxpp as pp

_NAMES = ("summary.csv", "intensity.csv", "intensity.png")


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot take the files, before any time goes into the fit."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out needs a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"--out needs a folder that can be written to, and {nearest} cannot.")
    for name in _NAMES:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder, so that file cannot be written.")


def write(posterior: pp.Posterior, summary: pd.DataFrame, folder: Path, title: str | None) -> tuple[str, ...]:
    """Write every file aside, move them all into `folder`, and return their names."""
    from matplotlib.figure import Figure

    table = posterior.intensity().to_frame()[["mean", "lower", "upper"]]
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    posterior.plot(figure.subplots()).set_title(title or "", loc="left")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
        staged = Path(name)
        summary.to_csv(staged / "summary.csv")
        table.to_csv(staged / "intensity.csv")
        figure.savefig(staged / "intensity.png", dpi=200)
        for file in _NAMES:
            os.replace(staged / file, folder / file)
    return _NAMES
