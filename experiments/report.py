"""What the papers' scripts share: their options, their figures, and a table of our numbers beside the paper's."""

import argparse
import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxpp as pp

BLUE, RED, GREEN = "#1f5fa8", "#c0392b", "#2a8a57"


class Report:
    """Reads the command line. `run` holds the sampling arguments: the defaults, or with --quick a token run."""

    def __init__(self, name: str, description: str) -> None:
        parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        parser.add_argument(
            "--quick", action="store_true", help="short runs on small problems; only shows that the script works"
        )
        parser.add_argument("--data", type=Path, help="a folder of the data files that may not ship with jaxpp")
        parser.add_argument("--out", type=Path, default=Path("figures") / name, help="default: %(default)s")
        options = parser.parse_args()
        self.quick, self.data, self.out = options.quick, options.data, options.out
        self.run = {"num_chains": 8, "num_warmup": 100, "num_samples": 64} if self.quick else {}
        if self.quick:
            warnings.simplefilter("ignore", pp.ConvergenceWarning)
        self.out.mkdir(parents=True, exist_ok=True)
        self._lines: list[str] = []
        self.row("Quantity", "Paper", "jaxpp")
        self.row("---", "---", "---")

    def row(self, quantity: str, paper: Any, ours: Any) -> None:
        """Print a row, and keep it in numbers.md."""
        self._lines.append(f"| {quantity} | {paper} | {ours} |")
        print(self._lines[-1], flush=True)
        (self.out / "numbers.md").write_text("\n".join(self._lines) + "\n", encoding="utf-8")

    @contextlib.contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
        """Yield a flat array of axes, and save the figure afterwards."""
        figure = Figure(figsize=(4.8 * columns + 1, 3.2 * rows + 0.3), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        self.save(name, figure)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=40 if self.quick else 110)


def draw_fit(ax: Any, posterior: pp.Posterior, truth: Callable[[np.ndarray], np.ndarray] | None, title: str) -> None:
    """Draw a fit on a line, with the truth in red."""
    posterior.plot(ax).set_title(title, loc="left")
    if truth is not None:
        t = np.linspace(*posterior.data.window, 600)
        ax.plot(t, truth(t), color=RED, linewidth=1, label="Truth")
        ax.set_ylim(top=max(ax.get_ylim()[1], 1.05 * truth(t).max()))
        ax.legend(frameon=False, fontsize="small")


def listed(values: Any, form: str = ".3g") -> str:
    return ", ".join(format(value, form) for value in values)
