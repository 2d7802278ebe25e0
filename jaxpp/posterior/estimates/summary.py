"""The table that describes a fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpp.notes import as_html
from jaxpp.posterior.estimates.estimate import Estimate

COLUMNS = ["mean", "sd", "lower", "upper", "ess", "rhat"]
_FORMATS = {"ess": "{:.0f}".format, "rhat": "{:.3f}".format}


class Summary(pd.DataFrame):
    """A data frame that prints the notes in `attrs["notes"]` under its rows."""

    def __repr__(self) -> str:
        table = self.to_string(float_format="{:.4g}".format, formatters=_FORMATS, index_names=False)
        return "\n".join([table, "", *self.attrs.get("notes", [])])

    def _repr_html_(self) -> str:
        table = self.to_html(float_format="{:.4g}".format, formatters=_FORMATS, index_names=False, border=0)
        return table + as_html(self.attrs.get("notes", []))


def tabulate(estimates: Mapping[str, Estimate]) -> pd.DataFrame:
    """Return a row for each element of each estimate."""
    rows: dict[str, np.ndarray] = {}
    for name, estimate in sorted(estimates.items(), key=lambda item: item[0] != "coefficients"):
        columns = [estimate.mean, estimate.sd, *estimate.interval(), *estimate._convergence()]
        names = [
            f"{name}[{each}]" if each != name and each in estimates else each for each in element_names(name, estimate)
        ]
        rows.update(zip(names, np.reshape(columns, (len(COLUMNS), -1)).T, strict=True))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name", dtype=str), COLUMNS, dtype=float)


def element_names(name: str, estimate: Estimate) -> list[str]:
    """Name each element after its time or place, or else its index."""
    if not estimate._layout.shape:
        return [name]
    labels = estimate._labels
    if labels is None:
        return [f"{name}[{index}]" for index in range(estimate._layout.size)]
    if labels.name == "covariate":
        return list(labels)
    if isinstance(labels, pd.DatetimeIndex):
        forms = ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S.%f"]
        spellings = [list(labels.strftime(form)) for form in forms]
    else:
        spellings = [
            [
                ", ".join(np.format_float_positional(x, digits, fractional=False, trim="-") for x in np.ravel(label))
                for label in labels
            ]
            for digits in (4, 7, 11, 17)
        ]
    texts = next((texts for texts in spellings if len(set(texts)) == len(texts)), spellings[-1])
    return [f"{name}[{text}]" for text in texts]
