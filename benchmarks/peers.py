"""Times other packages on a case. Each gives a `Timing`, or the reason why it has none."""

from __future__ import annotations

import importlib.util
import json
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from workloads import Case

BUDGET = 1.0  # seconds of repeats, for whatever is quicker than that
LEAST_RUNS = 4  # of which the first only warms up
LONG = 10.0  # seconds, after which nothing is repeated: warming up is nothing beside them


class Timing(NamedTuple):
    seconds: float
    llf: float


def timed(run: Callable[[], Any]) -> Timing:
    """The median of warm runs. time_in_r.R has the same rule."""
    times: list[float] = []
    while sum(times) < LONG and (len(times) < LEAST_RUNS or sum(times[1:]) < BUDGET):
        begin = time.perf_counter()
        llf = run()
        times.append(time.perf_counter() - begin)
    return Timing(statistics.median(times[1:] or times), llf)


def in_r(case: Case, first_only: bool = False) -> Timing | str:
    """By the case's R package, with its default controls. `first_only` times the package's loading with one fit."""
    if not shutil.which("Rscript"):
        return "R is not installed"
    request = {"package": case.r_package, "call": case.call, "formula": case.formula, "args": case.args}
    request |= {"reml": case.fit.get("reml"), "budget": BUDGET, "least_runs": LEAST_RUNS, "long": LONG}
    request["first_only"] = first_only
    with tempfile.TemporaryDirectory() as folder:
        case.data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "case.json").write_text(json.dumps(request))
        script = Path(__file__).with_name("time_in_r.R")
        done = subprocess.run(["Rscript", script, folder], capture_output=True, text=True, check=False)
    if done.returncode:
        return " ".join(done.stderr.split())
    return Timing(*map(float, done.stdout.split()))


def in_mixedlm_rs(case: Case) -> Timing | str:
    if not importlib.util.find_spec("mixedlm_rs"):
        return "mixedlm-rs is not installed"
    import mixedlm_rs

    def run() -> float:
        result = mixedlm_rs.mixedlm(case.formula, case.data, groups="id", re_formula="~t").fit()
        return float(result.llf) if np.isfinite(result.bse_fe).all() else np.nan

    return timed(run)


def in_pynlme(case: Case) -> Timing | str:
    """The absorption model, in the mode that follows R's nlme."""
    if not importlib.util.find_spec("pynlme"):
        return "pynlme is not installed"
    import pynlme

    def curve(phi: np.ndarray, x: np.ndarray) -> np.ndarray:
        ke, ka, clearance = np.exp(phi)
        return x[:, 0] * ke * ka / (clearance * (ka - ke)) * (np.exp(-ke * x[:, 1]) - np.exp(-ka * x[:, 1]))

    x = case.data[["dose", "t"]].to_numpy()
    y = case.data.y.to_numpy()
    groups = case.data.id.to_numpy()
    return timed(lambda: pynlme.nlmefit(x, y, groups, None, curve, np.array(case.args["start"]), compat="r")[2].logl)
