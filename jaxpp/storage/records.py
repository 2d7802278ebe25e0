"""Data as the plain records of a saved file, and back.

The keys here are the file's format, and the attributes beside them are free to change. To change a key or its meaning,
raise `fits.FORMAT` and add a migration.
"""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from jaxpp.data.box import Box
from jaxpp.data.clock import Clock, DateClock
from jaxpp.data.count_data import CountData
from jaxpp.data.covariates import Coding, Covariates
from jaxpp.data.durations import DurationClock
from jaxpp.data.event_data import EventData
from jaxpp.data.exposure import Exposure
from jaxpp.data.interface import Data
from jaxpp.data.outcome_data import CompetingData, IntervalData
from jaxpp.data.point_data import PointData
from jaxpp.data.raster import ExposureMap, Raster
from jaxpp.data.rounding import Rounding
from jaxpp.data.rows import Rows
from jaxpp.data.subject_data import PanelData, RecurrentData, SubjectData, SurvivalData
from jaxpp.data.timeline import Timeline
from jaxpp.storage.zones import standard_zone

Record = dict[str, object]

_SUBJECTS: dict[str, type[SubjectData]] = {"Survival": SurvivalData, "Recurrent": RecurrentData, "Panel": PanelData}


def write_data(data: Data) -> Record:
    """What was worked out from the user's values is stored too, so that a later reading of them changes no answer."""
    if isinstance(data, PointData):
        return _write_points(data)
    line, rounding = data.timeline, data.rounding
    common: Record = {
        "type": data.kind,
        "name": data.name,
        "timeline": {"clock": _write_clock(line), "start": line.start, "end": line.end, "period": line.period},
        "intervals": data.intervals,
        "rounding": rounding and {"step": rounding.step, "direction": rounding.direction},
    }
    if isinstance(data, SubjectData):
        if isinstance(data, IntervalData):
            common |= {"lower": data.lower}
        if isinstance(data, CompetingData):
            common |= {"outcome": data.outcome, "causes": data.causes, "censored": data.censored}
        return common | {
            "subject": data.subject,
            "labels": data.labels,
            "entry": data.entry,
            "exit": data.exit,
            "moved_exit": data.moved_exit,
            "tally": data.tally,
            "frame": data.frame,
            "covariates": _write_covariates(data.covariates),
        }
    if isinstance(data, CountData):
        rows = data.rows
        columns = {"start": rows.start, "end": rows.end, "count": rows.count, "weight": rows.weight}
        return common | {"rows": columns | {"frame": rows.frame}}
    assert isinstance(data, EventData)
    return common | {
        "readings": data.readings,
        "counts": data.counts,
        "replicates": data.replicates,
        "exposure": {"knots": data.exposure.knots, "heights": data.exposure.heights},
        "effort": data.effort,
        "window_given": data.window_given,
        "group": data.group,
    }


def read_data(record: Mapping[str, Any]) -> Data:
    """Invert `write_data`. Nothing is checked again, since pooled or simulated data may pass no constructor."""
    if record["type"] == "Points":
        return _read_points(record)
    line, rounding = record["timeline"], record["rounding"]
    common = {
        "name": record["name"],
        "timeline": Timeline(_read_clock(line["clock"]), line["start"], line["end"], line["period"]),
        "intervals": record["intervals"],
        "rounding": rounding and Rounding(rounding["step"], rounding["direction"]),
    }
    if record["type"] in _SUBJECTS:
        common |= {name: record[name] for name in ("lower", "outcome", "causes", "censored") if name in record}
        kind = IntervalData if "lower" in record else CompetingData if "causes" in record else _SUBJECTS[record["type"]]
        return kind(
            **common,
            subject=record["subject"],
            labels=record["labels"],
            entry=record["entry"],
            exit=record["exit"],
            moved_exit=record["moved_exit"],
            tally=record["tally"],
            frame=record["frame"],
            covariates=record["covariates"] and _read_covariates(record["covariates"]),
        )
    if record["type"] == "Counts":
        return CountData.of(Rows(**record["rows"]), record["name"], common["timeline"].clock)
    return EventData(
        **common,
        readings=record["readings"],
        counts=record["counts"],
        replicates=record["replicates"],
        exposure=Exposure(record["exposure"]["knots"], record["exposure"]["heights"]),
        effort=record["effort"],
        window_given=record["window_given"],
        group=record.get("group"),  # Formats 1 and 2 had no groups.
    )


def _write_points(data: PointData) -> Record:
    exposure = data.exposure_map
    raster = data.raster and {
        "edges": data.raster.edges,
        "units": data.raster.units,
        "areas": data.raster.areas,
        "covariates": _write_covariates(data.raster.covariates),
        "filled": data.raster.filled,
    }
    return {
        "type": data.kind,
        "xy": data.xy,
        "names": data.names,
        "box": {"low": data.box.low, "high": data.box.high},
        "polygon": data.polygon,
        "replicates": data.replicates,
        "raster": raster,
        "marks": data.marks,
        "members": data.members,
        "population": _write_covariates(data.population),
        "exposure_map": exposure and {"edges": exposure.edges, "values": exposure.values, "filled": exposure.filled},
        "group": data.group,
        "times": None if data.times is None else write_data(data.times),
    }


def _read_points(record: Mapping[str, Any]) -> PointData:
    cells, exposure, times = record["raster"], record.get("exposure_map"), record.get("times")  # since format 3
    raster = cells and Raster(
        cells["edges"], cells["units"], cells["areas"], _read_covariates(cells["covariates"]), cells.get("filled", 0)
    )
    return PointData(
        xy=record["xy"],
        names=record["names"],
        box=Box(record["box"]["low"], record["box"]["high"]),
        polygon=record["polygon"],
        replicates=record["replicates"],
        raster=raster,
        marks=record["marks"],
        members=record["members"],
        population=record["population"] and _read_covariates(record["population"]),
        exposure_map=exposure and ExposureMap(**exposure),
        group=record.get("group"),
        times=times and cast(EventData, read_data(times)),
    )


def _write_clock(line: Timeline) -> Record:
    if isinstance(clock := line.clock, DateClock):
        zone = clock.zone and standard_zone(clock.zone, clock.write(np.array([line.start, line.end])))
        return {"type": "date clock", "unit": clock.unit, "origin": clock.origin, "zone": zone}
    return {"type": "duration clock", "per": clock.per} if isinstance(clock, DurationClock) else {"type": "clock"}


def _read_clock(record: Mapping[str, Any]) -> Clock:
    if record["type"] == "date clock":
        return DateClock(record["unit"], record["origin"], record["zone"])
    return DurationClock(per=record["per"]) if record["type"] == "duration clock" else Clock()


def _write_covariates(covariates: Covariates | None) -> Record | None:
    if covariates is None:
        return None
    return {"coding": {"levels": covariates.coding.levels}, "design": covariates.design, "mean": covariates.mean}


def _read_covariates(record: Mapping[str, Any]) -> Covariates:
    return Covariates(Coding(record["coding"]["levels"]), record["design"], record["mean"])
