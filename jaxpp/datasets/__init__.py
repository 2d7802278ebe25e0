"""Example data of the types that are observed over time. These functions are in `jaxpp.datasets`."""

from importlib import resources as _resources

import pandas as _pd

from jaxpp.data.events import Events as _Events
from jaxpp.data.follow_up import Panel as _Panel
from jaxpp.data.follow_up import Recurrent as _Recurrent
from jaxpp.data.follow_up import Survival as _Survival

__all__ = ["bladder", "cgd", "coal", "colon", "mgus2", "veteran"]


def coal() -> _Events:
    """Load the dates of 191 explosions in British coal mines that killed ten or more.

    The record starts and ends on an explosion (15 March 1851 and 22 March 1962), so the window is the events' span.

    Source: Maguire, Pearson and Wynn (1952), corrected by Jarrett (1979, Biometrika 66, 191-193), as distributed in the
    R package boot 1.3-28.1 by Canty and Ripley, under the licence "Unlimited".

    Returns:
        `Events`, in decimal years.

    Example:
        >>> len(pp.datasets.coal())
        191
    """
    return _Events(_read("coal")["year"])


def veteran() -> _Survival:
    """Load the survival times of 137 men with lung cancer, from a trial of two chemotherapies.

    The covariates are `trt` (1 standard, 2 test), `celltype` (against squamous), the Karnofsky score `karno`, months
    since diagnosis `diagtime`, `age`, and `prior` therapy (0 or 10).

    Source: Kalbfleisch and Prentice (1980, The Statistical Analysis of Failure Time Data), as distributed in the R
    package survival 3.5-3 by Therneau, under the LGPL (version 2 or later).

    Returns:
        `Survival` data, in days.

    Example:
        >>> pp.datasets.veteran()
        Survival(137 subjects with 128 events on [0, 999], 8 covariates)
    """
    table = _read("veteran", celltype=["squamous", "smallcell", "adeno", "large"])
    return _Survival(table["time"], table["status"], table.drop(columns=["time", "status"]))


def colon() -> _Survival:
    """Load the survival times of 911 patients with colon cancer, from a trial of chemotherapy after surgery.

    The covariates are the arm `rx` (levamisole alone or with fluorouracil, against observation), `sex` (1 male), `age`,
    the number of lymph `nodes` with cancer, and `obstruct` (1 if the tumour obstructed the colon).

    Source: Moertel et al. (1990, New England Journal of Medicine 322, 352-358), as distributed in the R package
    survival 3.5-3 by Therneau, under the LGPL (version 2 or later). These are its rows for death, without 18 that lack
    `nodes`.

    Returns:
        `Survival` data, in days.

    Example:
        >>> pp.datasets.colon()
        Survival(911 subjects with 441 events on [0, 3329], 6 covariates)
    """
    table = _read("colon", rx=["Obs", "Lev", "Lev+5FU"])
    return _Survival(table["time"].rename("days"), table["status"], table[["rx", "sex", "age", "nodes", "obstruct"]])


def mgus2() -> _Survival:
    """Load the follow-up of 1,384 patients with a monoclonal gammopathy, until it progressed to cancer or they died.

    The two competing causes are `"death"` and `"progression"`. The covariates are `age` at diagnosis and `sex`.

    Source: Kyle et al. (2002, New England Journal of Medicine 346, 564-569), as distributed in the R package survival
    3.5-3 by Therneau, under the LGPL (version 2 or later).

    Returns:
        `Survival` data with competing causes, in months.

    Example:
        >>> pp.datasets.mgus2().subjects
        1384
    """
    table = _read("mgus2")
    return _Survival.from_outcomes(table["months"], table["outcome"], table[["age", "sex"]], censored="censored")


def cgd() -> _Recurrent:
    """Load the times of 76 serious infections in 128 patients with chronic granulomatous disease.

    The covariates are `treat` (interferon against placebo), `sex` (against male) and `age`.

    Source: the International CGD Cooperative Study Group (1991), by way of Fleming and Harrington (1991, appendix D.2),
    as distributed in the R package survival 3.5-3 by Therneau, under the LGPL (version 2 or later).

    Returns:
        `Recurrent` events, in days.

    Example:
        >>> pp.datasets.cgd().subjects
        128
    """
    table = _read("cgd", treat=["placebo", "rIFN-g"], sex=["male", "female"])
    return _Recurrent(table["id"], table["tstop"].rename("days"), table["status"], table[["treat", "sex", "age"]])


def bladder() -> _Panel:
    """Load the numbers of new bladder tumours that were found in 116 patients, at visits over up to 64 months.

    The covariate is `treatment`: pyridoxine or thiotepa, against placebo. A count of 8 means 8 or more. Only visits
    with a recurrence and each patient's last one are recorded. Patients differ widely, so a fit without a frailty warns
    of that.

    Source: Byar (1980), by way of Andrews and Herzberg (1985, Data, table 45.1), derived from `bladder1` in the R
    package survival 3.5-3 by Therneau, under the LGPL (version 2 or later). Two patients with no follow-up are left
    out, and three recurrences of unknown size count as one tumour.

    Returns:
        `Panel` counts, in months.

    Example:
        >>> pp.datasets.bladder().subjects
        116
    """
    table = _read("bladder", treatment=["placebo", "pyridoxine", "thiotepa"])
    return _Panel(table["subject"], table["time"].rename("months"), table["count"], table[["treatment"]])


def _read(name: str, **levels: list[str]) -> _pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return _pd.read_csv(file, dtype={column: _pd.CategoricalDtype(order) for column, order in levels.items()})
