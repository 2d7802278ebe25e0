"""Running the command on a file in `cases`, or on a text."""

import re
import warnings
from pathlib import Path

from jaxpp.cli import inputs
from jaxpp.cli import main as cli

CASES = Path(__file__).parent / "cases"


def arguments(file, options):
    if "\n" in file:
        Path("in.csv").write_text(file)
    return ["fit", "in.csv" if "\n" in file else str(CASES / file), "--out", "out", *options.split()]


def read(file, options, warning=None):
    """Return the data sets of a case, or of a file with this text. It must give just the `warning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sets = inputs.datasets(cli.parse(arguments(file, options)))
    assert [bool(warning and re.search(warning, str(each.message))) for each in caught] == [True] * bool(warning), [
        str(each.message) for each in caught
    ]
    return sets.get("", sets)


def refusal(file, options, capsys):
    assert cli.main(arguments(file, options)) == 1
    return capsys.readouterr().err
