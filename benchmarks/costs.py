"""How time and memory change with the data's size and the threads, and what a first fit costs."""

from __future__ import annotations

import statistics
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import peers
import workloads
from markup import duration, table
from peers import timed

FRESH_PROCESSES = 5
PEAK_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes in a unit of ru_maxrss


def two_threads() -> str:
    cases = [make() for make in workloads.LARGE]
    cases += [workloads.absorption(12), workloads.absorption(100_000)]
    rows = []
    for case in cases:
        one, two = (timed(partial(case.run, n_threads=n)).seconds for n in (1, 2))
        rows.append([case.name, f"{case.data.id.nunique():,}", f"{one / two:.2f}"])
    return table(("model", "subjects", "times faster on two threads than on one"), rows)


def peak_memory(run: Callable[[], object]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> str:
    changes = []
    for make in workloads.LARGE:
        small = make()
        n = small.data.id.nunique()
        changes.append((f"from {n:,} subjects to {10 * n:,}", small, make(10 * n)))
    changes.append(("from 10 rows a subject to 100", workloads.growth(visits=10), workloads.growth(visits=100)))
    rows = []
    for change, small, big in changes:
        time = timed(big.run).seconds / timed(small.run).seconds
        memory = peak_memory(big.run) / peak_memory(small.run)
        rows.append([small.name, change, f"{time:.1f}", f"{memory:.1f}"])
    return table(("model", "the data grow", "times as long", "times the memory"), rows)


def in_new_process(code: str) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    return [float(word) for word in printed.split()]


def alone(case: str, small_case: str) -> list[str]:
    """The time of one fit in a new process, and that process's memory. The small case does the imports."""
    code = f"""
import resource, time, crossed, workloads
{small_case}.run()
case = {case}
begin = time.perf_counter()
case.run()
print(time.perf_counter() - begin, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"""
    seconds, peak = in_new_process(code)
    return [duration(seconds), f"{peak * PEAK_UNIT / 1e9:.2f} GB"]


def million() -> str:
    time, memory = alone("workloads.absorption(1_000_000)", "workloads.absorption(10)")
    return f"With a million subjects, absorption takes {time}, and {memory} for the whole process with its frame."


def ratings() -> str:
    rows = []
    for n_rows, n_users in ((1_000_000, 10_000), (10_000_000, 100_000)):
        cost = alone(f"crossed.ratings({n_rows}, {n_users})", "crossed.ratings(2000, 40, 20)")
        rows.append([f"{n_rows:,}", f"{n_users:,} by 5,000", *cost])
    return table(("rows", "levels", "time", "memory of the whole process"), rows)


def first_fit() -> str:
    """What a user meets in a new notebook. The time for statsmodels is that of the classes that ours inherit from."""
    (case,) = (case for case in workloads.classics() if case.name == "theoph-diag")
    code = f"""
import time
marks = [time.perf_counter()]
import statsmodels.base.model
marks.append(time.perf_counter())
import nlmixed
build = nlmixed.nlme
marks.append(time.perf_counter())
build({case.formula!r}, nlmixed.datasets.load("Theoph"), **{case.args!r}).fit(**{case.fit!r}).bse
marks.append(time.perf_counter())
print(*(end - begin for begin, end in zip(marks, marks[1:])))"""
    runs = [in_new_process(code) for _ in range(FRESH_PROCESSES)]
    steps = ("import statsmodels, with NumPy, pandas and SciPy", "import nlmixed", "the first fit")
    times = dict(zip(steps, map(statistics.median, zip(*runs, strict=True)), strict=True))
    times["all three"] = sum(times.values())
    in_r = [peers.in_r(case, first_only=True) for _ in range(FRESH_PROCESSES)]
    if seconds := [timing.seconds for timing in in_r if not isinstance(timing, str)]:
        times["in R, `library(nlme)` and the first fit"] = statistics.median(seconds)
    return table(("step", "time"), ([step, duration(seconds)] for step, seconds in times.items()))
