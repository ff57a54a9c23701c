"""Threads, forks and interrupts."""

import _thread
import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed._kernels import threads
from nlmixed.formula.expression import parameter


def decays(n_subjects=900):
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(n_subjects), 8), rng.uniform(0, 6, 8 * n_subjects)
    top, rate = rng.normal(5, 1, n_subjects)[g], np.exp(rng.normal(-1, 0.2, n_subjects))[g]
    mean = top * np.exp(-rate * t)
    return pd.DataFrame({"g": g, "t": t, "y": rng.normal(mean, 0.2), "count": rng.poisson(np.abs(mean))})


def curve(data, **options):
    return nm.nlme("y ~ A * exp(-exp(k) * t)", data, random="pdDiag(A + k ~ 1)", groups="g", start=[5, -1], **options)


def numbers(result):
    return np.concatenate([result.params, result.bse_fe, [result.llf], result.fittedvalues])


FITS = {
    "newton": lambda **fit: nm.lme("y ~ t + (t | g)", decays(), correlation="AR1", time="t").fit(**fit),
    "lb": lambda **fit: curve(decays(), weights="varPower()").fit(**fit),
    "ecm": lambda **fit: curve(decays(), dist="t(4)").fit(**fit),
    "laplace": lambda **fit: nm.glmm("count ~ t + (1 | g)", decays(), family="poisson").fit(**fit),
    "saem": lambda **fit: curve(decays(60)).fit("saem", seed=1, **fit),
}


@pytest.fixture
def eager_threads(monkeypatch):
    """Even these small fits are shared out."""
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1e4)


@pytest.mark.parametrize("method", FITS)
def test_the_number_of_threads_changes_no_bit(method, eager_threads):
    np.testing.assert_array_equal(numbers(FITS[method](n_threads=1)), numbers(FITS[method](n_threads=3)))


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def test_threads_get_one_node_for_one_expression(frequent_switches):
    barrier = threading.Barrier(4)

    def build(_):
        barrier.wait()
        return [parameter(f"p{k}") for k in range(20_000)]

    with ThreadPoolExecutor(4) as pool:
        assert len({id(node) for nodes in list(pool.map(build, range(4))) for node in nodes}) == 20_000


def test_fits_from_several_threads_sharing_a_model(frequent_switches, eager_threads):
    data = decays(30)
    options = {"correlation": "DEC", "time": "t", "weights": "varPower()"}
    shared = curve(data, **options)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: numbers((shared if k % 4 else curve(data, **options)).fit()), range(8)))
    np.testing.assert_array_equal(found, [numbers(curve(data, **options).fit())] * 8)


def threaded_fit():
    return numbers(curve(decays()).fit(n_threads=2))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="the system has no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_fits_after_its_parent_has_used_threads(eager_threads, monkeypatch):
    monkeypatch.setattr(threads, "_SLICE", 1e5)  # so that the caller depends on the pool
    expected = threaded_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(threaded_fit).get(120), expected)


def test_a_kernel_runs_after_the_main_thread_has_ended():
    script = f"""
import runpy, threading
run = runpy.run_path({threads.__file__!r})["run"]
def late():
    threading.main_thread().join()
    run(lambda first, last: print(first, last), 1, 1e9)
threading.Thread(target=late).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "0 1"


@pytest.mark.parametrize("cost", [0, 1e6, 1e9])
@pytest.mark.parametrize("n_units", [1, 2, 1000])
def test_each_unit_is_run_once_and_an_error_reaches_the_caller(n_units, cost):
    done = []
    with threads.limit(3):
        threads.run(lambda first, last: done.extend(range(first, last)), n_units, cost)
        assert sorted(done) == list(range(n_units))
        with pytest.raises(ZeroDivisionError):
            threads.run(lambda first, last: 1 / first, n_units, cost)


def test_short_calls_reuse_their_helpers():
    with threads.limit(2):
        threads.run(lambda first, last: None, 2, 1e6)
        before = threading.active_count()
        for _ in range(200):
            threads.run(lambda first, last: None, 2, 1e6)
    assert threading.active_count() == before


def test_a_kernel_can_run_kernels():
    """As when a function in `env` fits a model, while every helper is taken."""
    done = []

    def outer(first, last):
        with threads.limit(2):
            threads.run(lambda first, last: done.extend(range(first, last)), 4, 1e9)

    with threads.limit(2):
        threads.run(outer, 2, 1e9)
    assert sorted(done) == [0, 0, 1, 1, 2, 2, 3, 3]


def test_a_script_exits_only_when_an_interrupted_slice_has_ended():
    script = f"""
import _thread, runpy, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def kernel(first, last):
    _thread.interrupt_main()
    time.sleep(0.5)
    print("ended", flush=True)
try:
    runpy.run_path({threads.__file__!r})["run"](kernel, 1, 1e9)
except KeyboardInterrupt:
    pass
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "ended"


@pytest.fixture
def interruptible():
    """A shell's background job starts with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("n_units", [1, 50])
def test_an_interrupt_does_not_wait_for_a_long_slice(n_units, interruptible):
    release, started, finished = threading.Event(), [], []

    def kernel(first, last):
        started.append(first)
        _thread.interrupt_main()
        release.wait(60)
        finished.append(first)

    with threads.limit(1), pytest.raises(KeyboardInterrupt):
        threads.run(kernel, n_units, 1e10)
    assert len(started) == 1 and not finished
    release.set()


def test_an_interrupted_model_fits_again():
    calls = []

    def decay(x):
        calls.append(x)
        if len(calls) == 60:
            raise KeyboardInterrupt
        return np.exp(-np.asarray(x))

    data = decays(20)
    options = {"random": "pdDiag(A + k ~ 1)", "groups": "g", "start": [5, -1], "env": {"decay": decay}}
    model = nm.nlme("y ~ A * decay(exp(k) * t)", data, **options)
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    np.testing.assert_allclose(model.fit().params, curve(data).fit().params, rtol=1e-5)
