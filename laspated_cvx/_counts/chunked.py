"""Counting a file a chunk at a time, in this process or on a Dask cluster."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import TYPE_CHECKING, Unpack

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._counts.batch import Batch
from laspated_cvx._counts.counting import finish
from laspated_cvx._counts.counts import Counts
from laspated_cvx._counts.coverage import Schedule, WindowsByLabel
from laspated_cvx._counts.tally import CountPlan, Tally
from laspated_cvx._counts.validation import Covariates, check_before_counting
from laspated_cvx._events.destinations import Destinations
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._events.read import (
    EventChunk,
    EventPart,
    ReadOptions,
    Source,
    iter_event_chunks,
    read_events,
    split_events,
)
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar
from laspated_cvx._time.windows import WindowPairs

if TYPE_CHECKING:
    from distributed import Client, Future

_ROWS_BETWEEN_SUMS = 1_000_000
_TASKS_PER_THREAD = 2


def count_file(
    source: Source,
    zones: Zones,
    calendar: Calendar,
    *,
    time: Hashable | Sequence[Hashable],
    observed: WindowPairs | None = None,
    outages: WindowPairs | None = None,
    observed_by_type: WindowsByLabel | None = None,
    observed_by_zone: WindowsByLabel | None = None,
    types: Iterable[Hashable] | None = None,
    covariates: Covariates | None = None,
    periods: bool = True,
    chunk_rows: int = 500_000,
    client: "Client | None" = None,
    **options: Unpack[ReadOptions],
) -> Counts:
    """Count a file without holding its events. The result is that of `read_events` and `count`.

    Parameters
    ----------
    source : path or DataFrame
        Anything that `read_events` takes, such as a folder of partitioned Parquet.
    zones, calendar, observed, outages, observed_by_type, observed_by_zone, types, covariates
        As in `count`.
    time, **options
        As in `read_events`: ``x``, ``y``, ``type``, ``count``, ``zone``, ``to``, ``until``,
        ``crs``, ``tz`` and the file's conventions.
    periods : bool
        Whether to keep counts per period. They are dropped, with a warning, past 10 million
        entries. Without them, memory depends on the cells and not on the rows, but for those
        with a window for a time.
    chunk_rows : int
        Rows to read at a time.
    client : distributed.Client, optional
        Each file of a Parquet folder is then counted on a worker, which must see the same path.
        Any other source is counted in this process.
    """
    known = [name for name in signature(read_events).parameters if name != "source"]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"Unknown option {listed(unknown)}. Files take {listed(known, 20)}.")
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}.")
    schedule = Schedule.of(observed, outages, observed_by_type, observed_by_zone)
    plan = CountPlan.of(zones, calendar, schedule, types)
    plan = replace(plan, periods=periods, type_column=options.get("type"))
    if covariates is not None:
        check_before_counting(covariates, zones, calendar)
    if client is not None and (
        parts := split_events(source, time=time, chunk_rows=chunk_rows, **options)
    ):
        tallies = _on_workers(client, plan, parts)
    else:
        tallies = _tallies(
            plan, iter_event_chunks(source, time=time, chunk_rows=chunk_rows, **options)
        )
    return finish(plan, _total(plan, tallies), covariates)


def _tallies(plan: CountPlan, chunks: Iterable[EventChunk]) -> Iterator[Tally]:
    for chunk in chunks:
        points = partial(_coordinates, chunk)
        extras = chunk.count, chunk.zone, chunk.file, chunk.months, chunk.until
        batch = Batch(chunk.time, chunk.type, points, chunk.crs, *extras)
        if chunk.to is not None:
            batch = batch.going_to(partial(_coordinates, chunk.to), chunk.crs, chunk.to.zone)
        yield plan.tally(batch)


def _coordinates(chunk: EventChunk | Destinations, rows: slice | Ints) -> tuple[Floats, Floats]:
    return chunk.x[rows], chunk.y[rows]


def _total(plan: CountPlan, tallies: Iterable[Tally]) -> Tally:
    """Add tallies in order. A sum waits for as many rows as it has entries, to stay cheap."""
    waiting: list[Tally] = []
    rows, entries = 0, 0
    for tally in tallies:
        waiting.append(tally)
        rows += tally.rows
        if rows >= max(_ROWS_BETWEEN_SUMS, entries):
            waiting = [plan.add(waiting)]
            rows, entries = 0, len(waiting[0].entries.cell)
    return plan.add(waiting)


def _count_part(plan: CountPlan, part: EventPart) -> tuple[Tally, Flaws]:
    flaws = Flaws()
    return _total(plan, _tallies(plan, part.chunks(flaws))), flaws


def _held(plan: CountPlan) -> CountPlan:
    return plan


def _on_workers(client: "Client", plan: CountPlan, parts: list[EventPart]) -> Iterator[Tally]:
    """Yield each file's tally in order, with only a few in flight at a time."""
    # A task, unlike scattered data, is run again if the worker that holds its result is lost.
    shared = client.submit(_held, plan, pure=False)
    ahead = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
    unsent, flaws = deque(parts), []
    running: deque[Future] = deque()
    try:
        while unsent or running:
            while unsent and len(running) < ahead:
                running.append(client.submit(_count_part, shared, unsent.popleft(), pure=False))
            tally, found = running.popleft().result()
            flaws.append(found)
            yield tally
    finally:
        client.cancel([*running, shared])
    parts[0].finish(flaws)
