"""Redraw the manual's pictures, and renew the output that its pages and notebooks show.

    python docs/redraw.py [PART ...] [--only TEXT]

`pages` runs each page's Python blocks. A picture that follows a block is that block's figure, and an `output` block
is what it printed. `overview` is the README's figure. `choosing` is the figure and the table of the models on one data
set, whose times need a quiet machine. `notebooks` runs the notebooks in place. `papers` runs the papers' scripts, which
takes far longer than all the rest.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxpp as pp

DOCS = Path(__file__).resolve().parent
PICTURES = DOCS / "pictures"
PAPERS = ["lo", "komaki", "arjas_heikkinen", "gugushvili", "ishwaran_james"]
MODELS = ["GammaChain", "LogGaussian", "KernelMixture", "VoronoiSteps", "IndependentGamma", "ShrinkageMixture"]

# A Python block, and the output and the picture that may follow it.
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```output\n(?P<output>.*?)^```\n)?(\n!\[[^\]]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)
WARNING = re.compile(r"\b(User|Convergence|Runtime)Warning")
TIME_TWO_FITS = """
import sys, time, jaxpp as pp
for seed in range(2):
    start = time.perf_counter()
    pp.fit(pp.datasets.coal(), getattr(pp, sys.argv[1])(), seed=seed)
    print(time.perf_counter() - start)
"""


def pages(only: str) -> None:
    for page in sorted(DOCS.rglob("*.md")):
        if only in str(page.relative_to(DOCS)):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for file in Path(pp.datasets.__file__).parent.glob("*.csv"):
                    shutil.copy(file, folder)
                _run_page(page)


def _run_page(page: Path) -> None:
    """Run the blocks up to the last one that shows a result. Those after it may need a cluster."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    examples = list(EXAMPLE.finditer(text))
    while examples and examples[-1]["output"] is None and examples[-1]["picture"] is None:
        examples.pop()
    pieces, copied = [], 0
    for example in examples:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), names)
        if example["picture"]:
            _save(plt.gcf(), page.parent / example["picture"])
        if example["output"] is not None:
            pieces += [text[copied : example.start("output")], re.sub(" +\n", "\n", printed.getvalue())]
            copied = example.end("output")
        plt.close("all")
    page.write_text("".join(pieces) + text[copied:], encoding="utf-8")


def overview(_only: str) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.3), width_ratios=[1.15, 1, 1, 0.9], layout="constrained")
    pp.fit(pp.datasets.coal()).plot(axes[0])

    def two_hills(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.4 + 14 * np.exp(-((x - 3) ** 2 + (y - 7) ** 2) / 3) + 8 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 5)

    pp.fit(pp.simulate(two_hills, [(0, 10), (0, 10)]), pp.LogGaussian()).plot(axes[1])

    table = pp.datasets.veteran().to_frame()
    survival = pp.fit(pp.Survival(table["time"].rename("days"), table["event"], table[["karno"]]), pp.GammaChain())
    for karno, colour in ((40, "tab:red"), (80, "tab:blue")):
        survival.plot(axes[2], kind="survival", color=colour, covariates={"karno": karno})
    axes[2].legend(axes[2].lines, ["Poor health", "Good health"], frameon=False)
    axes[2].set_xlim(0, 500)

    def wave(t: np.ndarray) -> np.ndarray:
        return 10 * (2 + np.sin(t))

    models = {"Gamma\nchain": pp.GammaChain(32), "Log-\nGaussian": pp.LogGaussian(32)}
    models["Histogram"] = pp.IndependentGamma()
    metrics = {"error": pp.metrics.integrated_squared_error(wave)}
    study = pp.study(lambda seed: pp.simulate(wave, (0, 10), seed=seed), models, metrics, repeats=100)
    axes[3].boxplot([study["error"][study["model"] == name] for name in models], tick_labels=list(models), widths=0.5)
    axes[3].set(ylabel="Squared error in 100 data sets", ylim=(0, None))
    axes[3].spines[["top", "right"]].set_visible(False)

    for ax, title in zip(axes, ["A rate over time", "A map", "Survival", "A simulation study"], strict=True):
        ax.set_title(title, loc="left", fontweight="bold")
    _save(figure, PICTURES / "overview.png")


def choosing(_only: str) -> None:
    coal, names = pp.datasets.coal(), [*MODELS, "GammaProcess"]
    figure, axes = plt.subplots(4, 2, figsize=(9.5, 10), layout="constrained")
    for ax, name in zip(axes.flat, names, strict=False):
        pp.fit(coal, getattr(pp, name)()).plot(ax).set_title(name, loc="left", fontweight="bold")
        ax.get_legend().set_visible(name == names[0])
        if name in MODELS:
            ax.set_ylim(-0.3, 6.3)
    axes[-1, -1].remove()
    _save(figure, PICTURES / "models.png")

    scores = pp.compare(coal, {name: getattr(pp, name)() for name in MODELS})
    without_cache = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    rows = ["| Model | Score minus the best | First call | Later call |", "|---|--:|--:|--:|"]
    for name in [*scores.index, "GammaProcess"]:
        score = "none"
        if name in MODELS:
            score = "{difference:.1f} ± {difference_se:.1f}".format(**scores.loc[name]).replace("0.0 ± 0.0", "0")
        printed = subprocess.check_output([sys.executable, "-c", TIME_TWO_FITS, name], env=without_cache)
        first, later = (f"{each:.2f} s" if each >= 0.005 else "under 0.01 s" for each in map(float, printed.split()))
        rows.append(f"| `{name}` | {score} | {first} | {later} |")
    page = DOCS / "choosing.md"
    text = re.sub(r"(?<=redraw.py. -->\n\n)(\|.*\n)+", "\n".join(rows) + "\n", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


def notebooks(only: str) -> None:
    import nbclient
    import nbformat

    for path in sorted(DOCS.parent.glob(f"notebooks/*{only}*.ipynb" if only else "notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        nbclient.NotebookClient(notebook, record_timing=False).execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":  # Progress bars go to standard error. A warning of ours there is worth seeing.
                cell.outputs = [
                    each for each in cell.outputs if each.get("name") != "stderr" or WARNING.search(each.text)
                ]
        nbformat.write(notebook, path)


def papers(only: str) -> None:
    """They run without --data, so that no picture shows data that may not ship."""
    for name in (name for name in PAPERS if only in name):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, DOCS.parent / "experiments" / f"{name}.py", "--out", folder], check=True)
            for file in Path(folder).glob("*.png"):  # A palette makes these many files a third as large.
                image = Image.open(file).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                image.save(PICTURES / "papers" / f"{name.replace('_', '-')}-{file.name}", optimize=True)


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110, bbox_inches="tight", metadata={"Software": None})


def main() -> None:
    parts = {part.__name__: part for part in (pages, overview, choosing, notebooks, papers)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--only", default="", help="only the pages, notebooks or papers whose names hold this text")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()!r}.")
    plt.switch_backend("Agg")
    warnings.simplefilter("error", pp.ConvergenceWarning)
    for name in options.parts or parts:
        parts[name](options.only)


if __name__ == "__main__":
    main()
