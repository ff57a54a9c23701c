"""Runs a kernel over its units on several threads, in slices short enough for Ctrl-C to be felt."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_WORTH_A_THREAD = 3e5  # nanoseconds of work
_SLICE = 3e7

_requested: ContextVar[int | None] = ContextVar("n_threads", default=None)
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    """A pool starts no thread until it is used. A forked child must not inherit the parent's."""
    global _pool
    _pool = ThreadPoolExecutor(256, thread_name_prefix="nlmixed")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def count() -> int:
    """The number of threads that kernels may use here."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _requested.get() or available or 1


@contextmanager
def limit(n_threads: int | None) -> Iterator[None]:
    token = _requested.set(n_threads or _requested.get())
    try:
        yield
    finally:
        _requested.reset(token)


def run(kernel: Callable[..., Any], n_units: int, cost: float, *args: Any) -> None:
    """Call `kernel(*args, first, last)` until all units are done. `cost` is rough, in nanoseconds."""
    if cost < (_SLICE if n_units < 2 else 2 * _WORTH_A_THREAD) or not n_units:
        kernel(*args, 0, n_units)
        return
    n_threads = int(min(count(), n_units, cost / _WORTH_A_THREAD))
    share = cost / n_threads  # in several slices, so that a thread that wakes late does less
    n_slices = min(n_units, n_threads * int(max(1 + share / _SLICE, min(4, share / _WORTH_A_THREAD))))
    waiting = [(k * n_units // n_slices, (k + 1) * n_units // n_slices) for k in range(n_slices)]

    def work() -> None:
        try:
            while (span := _take(waiting)) is not None:
                kernel(*args, *span)
        finally:
            waiting.clear()  # an error stops the other threads too

    # One unit can outlast any slice. So in a long call this thread only waits, and an interrupt leaves the
    # slices under way to run out on arrays that nothing will read.
    only_waits = cost >= n_threads * _SLICE
    helpers = []
    try:
        try:
            for _ in range(n_threads - (not only_waits)):
                helpers.append(_pool.submit(work))
        except RuntimeError:  # no thread can start once the main one has ended
            only_waits = False
        if not only_waits:
            work()
            helpers = [helper for helper in helpers if not helper.cancel()]
        for helper in helpers:
            while not helper.done():
                with suppress(TimeoutError):  # an endless wait cannot be interrupted on Windows
                    helper.exception(0.1)
            helper.result()
    finally:
        waiting.clear()


def _take(waiting: list[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return waiting.pop()
    except IndexError:
        return None
