"""Runs a kernel over its units on several threads, in slices short enough for Ctrl-C to be felt."""

from __future__ import annotations

import atexit
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from typing import Any

_WORTH_A_THREAD = 1.5e5  # nanoseconds of work: about twice what it takes to wake a thread and hear back from it
_WORTH_A_SLICE = 1e6  # and of a further slice, whose set-up must wait for the GIL
_SLICE = 3e7  # the most, so that an interrupt is felt soon even where a cost is ten times too low
_BALANCING_SLICES = 4  # for each thread, so that one that wakes late does less
_PATIENCE = 0.1  # seconds in one wait: an endless one cannot be interrupted on Windows

_requested: ContextVar[int | None] = ContextVar("n_threads", default=None)


class _Job:
    """One call of `run`. Threads take its slices until none is waiting."""

    def __init__(self, kernel: Callable[..., Any], args: tuple[Any, ...], n_units: int, n_slices: int) -> None:
        self.kernel = kernel
        self.args = args
        self.waiting = [(k * n_units // n_slices, (k + 1) * n_units // n_slices) for k in range(n_slices)]
        self.outcomes: SimpleQueue[BaseException | None] = SimpleQueue()  # one for each slice that a helper takes

    def take(self) -> tuple[int, int] | None:
        try:
            return self.waiting.pop()
        except IndexError:
            return None

    def wait_for_slice(self) -> None:
        while True:
            with suppress(Empty):
                error = self.outcomes.get(timeout=_PATIENCE)
                break
        if error is not None:
            raise error


class _Helpers:
    """Threads that sleep until a job is offered. A hand-over is two queues: an executor's futures cost far more."""

    def __init__(self) -> None:
        self.offers: SimpleQueue[_Job] = SimpleQueue()
        self.threads: list[threading.Thread] = []
        self.busy: set[int] = set()  # those inside a kernel

    def offer(self, job: _Job, n_helpers: int) -> int:
        """Returns how many helpers are asked, which is fewer if no more threads can start."""
        with suppress(RuntimeError):  # as once the main thread has ended
            while len(self.threads) - len(self.busy) < n_helpers:
                thread = threading.Thread(target=self._serve, name="nlmixed", daemon=True)
                thread.start()
                self.threads.append(thread)
        n_helpers = min(n_helpers, len(self.threads) - len(self.busy))
        for _ in range(n_helpers):
            self.offers.put(job)
        return n_helpers

    def _serve(self) -> None:
        while True:
            self._help(self.offers.get())  # so that a sleeping thread keeps no job's arrays alive

    def _help(self, job: _Job) -> None:
        while (span := job.take()) is not None:
            outcome = None
            self.busy.add(threading.get_ident())
            try:
                job.kernel(*job.args, *span)
            except BaseException as error:
                job.waiting.clear()
                outcome = error
            self.busy.discard(threading.get_ident())
            job.outcomes.put(outcome)


_helpers: _Helpers


def _new_helpers() -> None:
    """No thread starts until it is needed. A forked child has none of its parent's."""
    global _helpers
    _helpers = _Helpers()


@atexit.register
def _let_slices_end() -> None:
    """An interrupt can leave slices running, on arrays that the interpreter is about to free."""
    while _helpers.busy:
        time.sleep(_PATIENCE)


_new_helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_helpers)


def count() -> int:
    """The number of threads that kernels may use here."""
    if requested := _requested.get():
        return requested
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def limit(n_threads: int | None) -> Iterator[None]:
    token = _requested.set(n_threads or _requested.get())
    try:
        yield
    finally:
        _requested.reset(token)


def run(kernel: Callable[..., Any], n_units: int, cost: float, *args: Any) -> None:
    """Call `kernel(*args, first, last)` until all units are done. `cost` is rough, in nanoseconds."""
    n_threads = 1 if cost < 2 * _WORTH_A_THREAD else int(min(count(), n_units, cost / _WORTH_A_THREAD))
    if not n_units or (n_threads == 1 and cost < _SLICE):
        kernel(*args, 0, n_units)
        return
    share = cost / n_threads
    slices_each = int(max(1 + share / _SLICE, min(_BALANCING_SLICES, share / _WORTH_A_SLICE)))
    n_left = min(n_units, n_threads * slices_each)
    job = _Job(kernel, args, n_units, n_left)
    # One unit can outlast any slice. So in a long call this thread only waits, and an interrupt leaves the
    # slices under way to run out on arrays that nothing will read.
    only_waits = share >= _SLICE
    try:
        n_helpers = _helpers.offer(job, n_threads if only_waits else n_threads - 1)
        if not only_waits or n_helpers < 1:
            while (span := job.take()) is not None:
                kernel(*args, *span)
                n_left -= 1
        for _ in range(n_left):
            job.wait_for_slice()
    finally:
        job.waiting.clear()  # an error stops the other threads too
