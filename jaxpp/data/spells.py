"""How the rows of one subject fit together in time, and warnings where they do not."""

import numpy as np

from jaxpp.data.values import spell_rows, warn


def previous(who: np.ndarray, order: np.ndarray, values: np.ndarray, first: float = 0.0) -> np.ndarray:
    """Give each row the value of its subject's previous row in `order`."""
    result = np.full(len(who), first)
    result[order[1:]] = np.where(np.diff(who[order]) == 0, values[order[:-1]], first)
    return result


def predecessors(who: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> np.ndarray:
    """Return for each row the row of its subject that it carries on from, or -1."""
    before = previous(who, np.lexsort([exit, entry, who]), np.arange(len(who)), -1).astype(int)
    return np.where((before >= 0) & (exit[before] <= entry), before, -1)


def check_survival_rows(who: np.ndarray, entry: np.ndarray, exit: np.ndarray, tally: np.ndarray) -> None:
    """Rows of a subject either follow each other until the event, or start together, as two eyes do."""
    order = np.lexsort([exit, entry, who])
    earlier_entry, earlier_exit, earlier_event = (previous(who, order, each, np.nan) for each in (entry, exit, tally))
    if np.any(overlap := (entry > earlier_entry) & (entry < earlier_exit)):
        warn(
            f"A subject's rows overlap at {spell_rows(overlap)}, counting from 0, so that time at risk counts twice. "
            "For start and stop rows, let each row start where the one before stops."
        )
    elif np.any(revived := (entry >= earlier_exit) & (earlier_event > 0)):
        warn(
            f"A subject is at risk again after their event, at {spell_rows(revived)}, counting from 0. For events "
            "that can repeat, use Recurrent. Otherwise remove the rows after the event."
        )
    elif not entry.any() and _looks_stacked(who, order, tally):
        warn(
            "Every row is at risk from time 0, but each subject's only event is in their last row, as in start and "
            "stop rows. If each row carries on from the one before, give the starts as `entry`."
        )


def check_recurrent_rows(
    who: np.ndarray,
    order: np.ndarray,
    entry: np.ndarray,
    tally: np.ndarray,
    earlier_exit: np.ndarray,
    design: np.ndarray,
) -> None:
    """A row covers the time since the previous one in `order`. An `entry` is either the subject's, or the row's."""
    repeats_entry = entry == previous(who, order, entry, np.nan)
    if np.any(overlap := (entry < earlier_exit) & ~repeats_entry):
        warn(
            f"A subject's rows overlap at {spell_rows(overlap)}, counting from 0. Each is taken to start where the one "
            "before ends. Correct `entry`, or give rows that are at risk side by side different subjects."
        )
    # A row without an event marks the end of follow-up, unless the covariates change there or a gap follows.
    unchanged = np.all([column == previous(who, order, column, np.nan) for column in design.T], axis=0)
    last = order[np.diff(who[order], append=-1) != 0]
    ends_in_event = np.isin(who, who[last[tally[last] > 0]])
    if np.any(late := (previous(who, order, tally, np.nan) == 0) & repeats_entry & unchanged & ends_in_event):
        warn(
            f"A subject's follow-up ends before their event at {spell_rows(late)}, counting from 0. Times must count "
            "from the start of follow-up. If these are gap times since the previous event, add them up for each "
            "subject first, as groupby(subject).cumsum() does."
        )


def _looks_stacked(who: np.ndarray, order: np.ndarray, tally: np.ndarray) -> bool:
    """Among many subjects with several rows side by side, some would have an event before their longest row."""
    is_last = np.diff(who[order], append=-1) != 0
    several = np.bincount(who)[who[order]] > 1
    return bool(tally[order][is_last & several].sum() >= 10 and not tally[order][~is_last].any())
