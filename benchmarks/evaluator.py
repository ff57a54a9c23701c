"""Rows a second for the absorption curve and its gradient: our evaluator, NumPy, and curve.c."""

from __future__ import annotations

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import workloads
from markup import table
from peers import timed

import nlmixed as nm
from nlmixed._kernels import threads

FLAGS = {"C, -O3": ["-O3"], "C, -O3 -march=native -ffast-math": ["-O3", "-march=native", "-ffast-math"]}


def rates() -> dict[str, float]:
    """On one thread. Each result is checked against NumPy's."""
    case = workloads.absorption()
    model = nm.nlme(case.formula, case.data, **case.args)._compiled
    n = model.rows.grouping.n_subjects
    dose = case.data.dose.to_numpy()
    t = case.data.t.to_numpy()
    beta = np.array([-2.45, 0.45, -3.2])
    b = np.random.default_rng(0).normal(0, 0.2, (n, 3))
    x = np.append(beta, np.ones(4))
    outputs = (model.equations.mean(), *model.equations.effect_slopes)

    def with_numpy() -> np.ndarray:
        ke, ka, clearance = np.exp(beta + b).T[:, :, None]
        over = 1 / (ka - ke)
        time = t.reshape(n, -1)
        scale = dose.reshape(n, -1) * (ke * ka * over / clearance)
        slow = scale * np.exp(-ke * time)
        fast = scale * np.exp(-ka * time)
        f = slow - fast
        return np.array([f, f * (ka * over) - slow * ke * time, fast * ka * time - f * (ke * over), -f]).reshape(4, -1)

    def with_c(flags: list[str], folder: str) -> Callable[[], np.ndarray]:
        path = Path(folder, f"curve{len(flags)}")
        subprocess.run(
            ["cc", *flags, "-fPIC", "-c", Path(__file__).with_name("curve.c"), "-o", f"{path}.o"], check=True
        )
        subprocess.run(["cc", "-shared", f"{path}.o", "-o", f"{path}.so", "-lm"], check=True)
        function = ctypes.CDLL(f"{path}.so").curve
        function.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 8

        def run() -> np.ndarray:
            out = np.empty((4, len(t)))
            function(n, len(t) // n, *(array.ctypes.data for array in (beta, b, dose, t, *out)))
            return out

        return run

    found = {}
    with tempfile.TemporaryDirectory() as folder, threads.limit(1):
        runs = {"nlmixed": lambda: model.rows.evaluate(outputs, x, b.ravel()), "NumPy": with_numpy}
        runs |= {name: with_c(flags, folder) for name, flags in FLAGS.items() if shutil.which("cc")}
        for name, run in runs.items():
            np.testing.assert_allclose(run(), with_numpy(), rtol=1e-9, atol=1e-11)
            found[name] = len(t) / timed(run).seconds
    return found


def compare() -> str:
    rows = [[name, f"{rate / 1e6:.0f}"] for name, rate in rates().items()]
    return table(("curve and gradient by", "million rows a second"), rows)
