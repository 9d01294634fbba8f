"""Counts with a time for each observed occurrence of each slot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._base.memory import check_memory
from laspated_cvx._counts.history import Entries, History
from laspated_cvx._counts.layout import MAX_CELLS, Layout
from laspated_cvx._time import slots_of
from laspated_cvx._time.occurrences import Occurrences


def unrolled(layout: Layout, history: History | None) -> tuple[Layout, History]:
    """Return the layout and the history in which each occurrence is a slot of its own."""
    if history is None or layout.calendar is None:
        raise InputError(
            "These counts hold totals only, with no periods, so their dates are unknown. Counts "
            "from count and count_file have them, until they are thinned, rezoned or corrected."
        )
    rule = slots_of(layout.calendar).rule
    dates, timeline = Occurrences.of(rule, history.timeline.where(history.pieces), layout.tz)
    _check_room(layout, history, times := timeline.slots)
    entries = history.entries
    row, slot = np.divmod(entries.cell.astype(np.int64), rule.size)
    keys = [slot, entries.cycle]
    if entries.occurrence is not None:
        keys.append(entries.occurrence)
    elif pd.MultiIndex.from_arrays(dates.keys[:2]).has_duplicates:
        raise InputError(
            "A slot of this calendar recurs within a period, and these counts were saved without "
            "the dates of such events. Count the events again."
        )
    entries = Entries(row * times + dates.find(*keys), entries.cycle, entries.count)
    return layout.on_dates(dates), replace(history, entries=entries, timeline=timeline)


def _check_room(layout: Layout, history: History, times: int) -> None:
    types, zones, slots = layout.shape
    what = f"cells by date ({types:,} types × {zones:,} zones × {times:,} times)"
    advice = "Use fewer types, larger zones or longer slots, or take some periods: select_periods."
    check_limit(what, types * zones * times, MAX_CELLS, advice)
    # For each time: arrivals (twice for a moment, of several types), observations and exposure.
    numbers = types * zones * min(types, 2) + 2 * (
        history.coverage.group.size + len(history.coverage.windows)
    )
    if layout.covariates is not None and "time" in layout.covariates.dims:
        numbers += layout.covariates.size // slots
    check_memory(f"Holding {types * zones * times:,} {what}", 8 * numbers * times, advice)
