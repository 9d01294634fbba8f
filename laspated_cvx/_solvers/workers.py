"""Running independent jobs on this machine's cores or on a Dask cluster."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import ContextDecorator, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from laspated_cvx._base.arrays import Ints

if TYPE_CHECKING:
    from distributed import Client

_SECONDS_BEFORE_BAR = 2.0
_SECONDS_BETWEEN_LOOKS = 0.05
# They start only when none is idle.
_MOST_THREADS = 1024

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _thread_pool() -> ThreadPoolExecutor:
    """Return threads that outlast a solve, since starting one takes as long as a small solve."""
    return ThreadPoolExecutor(_MOST_THREADS, "laspated")


class _OneBlasThread(ContextDecorator):
    """Keep BLAS to one thread for as long as any solve runs.

    Solves share out their own work. The products that they leave to BLAS are short, and on a busy
    machine its threads wait for each other ten times longer than they work.
    """

    def __init__(self) -> None:
        self._libraries = cache(ThreadpoolController)
        self.reset()

    def reset(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


one_blas_thread = _OneBlasThread()

if hasattr(os, "register_at_fork"):
    # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_thread_pool.cache_clear)
    os.register_at_fork(after_in_child=one_blas_thread.reset)


def _someone_watches() -> bool:
    """Tell a terminal or a notebook from a log file."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress(Protocol):
    """Hears how much of the work is done."""

    def __call__(self, done: int, note: str = "") -> None:
        """Report the units done so far, and a note to show beside them."""


@contextmanager
def progress_bar(shown: bool, total: int | None, unit: str) -> Iterator[Progress]:
    """Yield a function that reports the work done. A bar appears once the work proves long."""
    due, bar = time.monotonic() + _SECONDS_BEFORE_BAR, None

    def report(done: int, note: str = "") -> None:
        nonlocal bar
        if bar is None and shown and time.monotonic() >= due and _someone_watches():
            from tqdm import tqdm

            bar = tqdm(
                total=total, initial=done, unit=unit, desc="Solving", leave=False, mininterval=1
            )
        if bar is not None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


@dataclass(frozen=True)
class Workers:
    """Where jobs run."""

    threads: int = 1
    client: "Client | None" = None
    progress: bool = False

    def run(
        self, function: Callable[[_Job, Ints], _Result], jobs: Sequence[_Job], brief: bool = False
    ) -> list[_Result]:
        """Return ``function(job, stop)`` for each job, in order.

        ``stop`` is a flag that kernels poll, so that Ctrl-C ends a solve promptly. The calling
        thread stays free to hear Ctrl-C, unless the jobs are brief: then it shares them.
        """
        stop, queue = np.zeros(1, dtype=np.int64), enumerate(jobs)
        results: dict[int, _Result] = {}

        def work(report: Progress | None = None) -> None:
            for number, job in queue:
                if stop[0]:
                    return
                results[number] = function(job, stop)
                if report is not None:
                    report(len(results))

        remote, helpers = self.client is not None, min(self.threads, len(jobs)) - brief
        pool = _thread_pool() if self.client is None else self.client.get_executor(pure=False)
        futures: list[Future] = []
        try:
            if remote:
                futures += [pool.submit(function, job, stop) for job in jobs]
            else:
                futures += [pool.submit(work) for _ in range(helpers)]
            with progress_bar(self.progress, len(jobs), "batch") as report:
                if brief and not remote:
                    work(report)
                    # On a busy machine, a helper may not even have woken yet.
                    futures = [each for each in futures if not each.cancel()]
                waiting = set(futures)
                while waiting:
                    done, waiting = wait(waiting, _SECONDS_BETWEEN_LOOKS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    report(len(futures) - len(waiting) if remote else len(results))
        except BaseException:
            stop[0] = 1
            for future in futures:
                future.cancel()
            raise
        finally:
            if remote:
                pool.shutdown(wait=False)
        if remote:
            return [each.result() for each in futures]
        return [results[number] for number in range(len(jobs))]
