"""What looks wrong in a count, in words."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import advice, option
from laspated_cvx._counts.coverage import Coverage
from laspated_cvx._counts.silence import EventsByPiece
from laspated_cvx._counts.spans import SharedSpans
from laspated_cvx._counts.tally import MAX_ENTRIES, CountPlan, Tally
from laspated_cvx._counts.type_labels import loose_key, zone_positions
from laspated_cvx._events.labels import MISSING_TYPE
from laspated_cvx._space import ends_of, geometry_of
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import DAY, to_wall
from laspated_cvx._time.period import Period
from laspated_cvx._time.resolution import cuts_within, describe_resolution, miscounted_share
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import describe_windows

_TOTAL = re.compile(
    r"(grand )?total(e|es|s)?|totaal|all|overall|citywide|(ins)?gesamt|tod[oa]s|ensemble"
    "|合[計计]|总计"
)
# So many slots, or events, do not add up exactly by chance.
_EXACT_SLOTS, _EXACT_EVENTS = 5, 100
_MISCOUNTED = 0.02
_RUN = 5  # fewer blank cells are slips, not a way of writing the table


def notes_on_rows(plan: CountPlan, tally: Tally) -> Iterator[str]:
    """Say why rows were left out, where there is a likely cause."""
    counted, facts, zones = tally.counted, tally.facts, ends_of(plan.zones)
    outside = tally.left_out["outside_zones"] - facts["unknown label"]
    if outside > counted and (cause := geometry_of(zones).explain_outside(*tally.sample)):
        if facts["destination outside"] > facts["origin outside"]:
            cause = f"Check the columns in to=, whose order is x, y. {cause}"
        note = f"{outside:,} of {outside + counted:,} events are outside the zones. {cause}"
        if not counted:
            raise InputError(note)
        yield note
    if tally.unknown_labels:
        yield (
            f"No zone has the label {listed(sorted(tally.unknown_labels))}, so "
            f"{facts['unknown label']:,} of {tally.rows:,} rows are outside the zones. The zones "
            f"are {listed(zones.labels)}."
        )
    labels = zones.labels
    if not geometry_of(zones).has_shapes and labels.dtype.kind not in "iuf":
        if (alike := labels.map(loose_key).duplicated(keep=False)).any():
            yield (
                f"The zones {listed(sorted(labels[alike]))} differ only in case, accents, "
                "spacing or zeros. They are kept apart; correct the labels if they mean the same."
            )
    elif facts["placed by label"] and (column := _unused_ids(plan, tally)) is not None:
        yield (
            f"The zones are numbered by position, from 0, and {facts['placed by label']:,} rows "
            f"were placed by those numbers. If their labels are those of the map's column "
            f"{column!r}, they are misplaced: make the zones with {option('id', column)}."
        )
    if facts["placed by label"] and facts["label disagrees"] > facts["label agrees"]:
        yield (
            f"In {facts['label disagrees']:,} of the "
            f"{facts['label disagrees'] + facts['label agrees']:,} rows that have both, the label "
            "and the coordinates give different zones. If the labels belong to another zoning, "
            f"the {facts['placed by label']:,} rows without coordinates are misplaced: leave out "
            f"{option('zone')}."
        )
    for name, what in ("no_time", "time"), ("no_location", "zone or location"):
        # Records often lack a place, but a table of totals has hardly any such rows.
        if (
            tally.events is not None
            and tally.left_out[name] >= max(tally.rows / 2, _RUN)
            and counted
        ):
            yield (
                f"{tally.left_out[name]:,} of {tally.rows:,} rows of totals have no {what}, and "
                "are left out. If a merged or blank cell stands for the value above it, fill it in."
            )
    if tally.rows and not counted:
        reasons = ", ".join(f"{name} {n:,}" for name, n in tally.left_out.items() if n)
        note = f"No event was counted: {reasons}."
        if tally.left_out["outside_window"]:
            note += f" The events run from {describe_windows(tally.extremes[None], tally.tz)}."
        yield note
    if facts["untyped"]:
        yield f"{facts['untyped']:,} rows have no type. Their label is {MISSING_TYPE!r}."


def notes_on_windows(tally: Tally, spans: SharedSpans | None, timeline: Timeline) -> Iterator[str]:
    """Say which windows for a time are reversed, or reach outside the observed time."""
    if reversed_ := tally.facts["ends first"]:
        yield (
            f"In {reversed_:,} of {tally.rows:,} rows the end of the window is before its start. "
            f"They are left out as no_time. Check that {option('until')} is the right column, and "
            "that an end on the next day has that day's date."
        )
    if early := tally.facts["starts early"]:
        yield (
            f"In {early:,} of {tally.rows:,} rows the window starts outside the observed time and "
            "reaches into it. An event goes by its start, so they are left out as outside_window."
        )
    if spans is not None:
        lengths = np.diff(spans.spans.bounds).ravel() / timeline.hour
        if late := np.count_nonzero(spans.hours.sum(axis=1) < (1 - 1e-9) * lengths):
            yield (
                f"In {late:,} of {tally.rows:,} rows the window reaches outside the observed time. "
                "Those events count wholly, in the part of it that was observed."
            )


def _unused_ids(plan: CountPlan, tally: Tally) -> Hashable | None:
    """Return a map's column that numbers its zones otherwise, if their labels are positions."""
    partition = geometry_of(ends_of(plan.zones)).partition
    confirmed = tally.facts["label agrees"] > tally.facts["label disagrees"]
    if confirmed or partition.columns is None or not isinstance(partition.labels, pd.RangeIndex):
        return None
    for name, column in partition.columns.items():
        if column.is_unique:
            found = zone_positions(partition.labels, column)
            if np.mean(found >= 0) >= 0.5 and (found != np.arange(len(found))).any():
                return name
    return None


def notes_on_totals(arrivals: Ints, types: pd.Index, zones: pd.Index) -> Iterator[str]:
    """Say if one type or zone is the sum of the others, as published tables often have."""
    for what, labels, other_axis in ("type", types, 1), ("zone", zones, 0):
        by_slot = arrivals.sum(other_axis)
        sums = by_slot.sum(1)
        if np.count_nonzero(sums) < 3:
            continue
        top = int(sums.argmax())
        exact = (2 * by_slot[top] == by_slot.sum(0)).all()
        telling = np.count_nonzero(by_slot[top]) >= _EXACT_SLOTS and sums[top] >= _EXACT_EVENTS
        named = _TOTAL.fullmatch(str(labels[top]).casefold()) and sums[top] >= 0.45 * sums.sum()
        if named or (exact and telling):
            yield (
                f"The {what} {listed(labels[[top]])} looks like the total of the other {what}s, so "
                "their events would count twice. Leave its rows out."
            )


def notes_on_time(
    plan: CountPlan, tally: Tally, coverage: Coverage, timeline: Timeline, resolution: Period | None
) -> Iterator[str]:
    """Say where the stamps do not suit the calendar, and where records seem to be missing."""
    # Coarse stamps are no fault where most of them only open a window.
    if resolution is not None and tally.counted > 2 * len(tally.spans.bounds):
        low, high = to_wall(coverage.bounds[[0, -1]], tally.tz)
        if cuts_within(slots_of(plan.calendar).rule, resolution, low, high):
            yield _too_fine(tally, resolution)
        elif resolution.span >= DAY:
            yield from _notes_on_dates(tally, coverage, resolution)
    busy = np.zeros((len(timeline.start), 2))
    np.add.at(busy, timeline.locate(tally.busy_times), tally.busy)
    activity = EventsByPiece(
        timeline, busy[:, 0], busy[:, 1], coverage.everywhere(timeline), tally.tz
    )
    inferred = plan.schedule.observed is None
    if len(silences := activity.silences(resolution, inferred)):
        note = (
            f"No event was counted from {describe_windows(silences, tally.tz)}. If records are "
            f"missing there, the rates will be too low: leave that time out of "
            f"{option('observed')}, or give it as {option('outages')}."
        )
        if inferred and 2 * np.ptp(silences[0]) > np.ptp(coverage.bounds):
            note += " That is most of the window, which one wrong date may have stretched."
        yield note
    if plan.periods and not tally.by_cycle:
        yield f"Counts per period would need over {MAX_ENTRIES:,} entries, so only totals are kept."


def _notes_on_dates(tally: Tally, coverage: Coverage, resolution: Period) -> Iterator[str]:
    walls = to_wall(tally.extremes, tally.tz)
    if not (tally.extremes % DAY).any() and (walls < tally.extremes).all():
        yield (
            f"Every stamp is midnight in UTC, and so falls on the day before in {tally.tz}. If "
            f"they are dates, read them with {option('clock_tz', tally.tz)}."
        )
        return
    windows = to_wall(coverage.anywhere.ravel(), tally.tz).reshape(-1, 2)
    if miscounted_share(resolution, windows, walls) > _MISCOUNTED:
        length = describe_resolution(resolution)
        yield (
            f"Each stamp stands for {length}, and its events count wholly or not at all. The "
            "observed time holds only part of some, so their rates will be wrong. Let "
            f"{option('observed')} and {option('outages')} start and end where stamps do."
        )


def _too_fine(tally: Tally, resolution: Period) -> str:
    length = describe_resolution(resolution)
    note = (
        f"The stamps have a resolution of {length}, but the calendar has shorter slots. Each "
        "event goes to the slot of its stamp, so some rates will be too high and others zero. "
        f"Use slots of {length} or longer."
    )
    if resolution.span != DAY:
        return note
    if not (to_wall(tally.extremes, tally.tz) % DAY).any():
        note += " Every event is in the slot that starts at midnight."
    both = advice(python="time=[date_column, clock_column]", command="--time DATE CLOCK")
    return f"{note} If the time of day is in a column of its own, read both: {both}."
