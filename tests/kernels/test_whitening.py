"""The whitening kernel against dense correlation matrices."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from nlmixed._kernels.whitening import number_distinct
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed._kernels import threads
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import Nesting

# The Markov stage, the dense one, and both. Blocks from 48 rows go to LAPACK.
CASES = pytest.mark.parametrize(
    ("outcomes", "nugget", "missing"), [(1, 0, 0), (1, 0.2, 0), (2, 0, 0), (2, 0, 0.05), (2, 0.2, 0.2)]
)


def example(outcomes, nugget, missing):
    rng, sizes = np.random.default_rng(0), [1, 2, 5, 5, 5, 47, 48, 60]
    times = [np.arange(n) if n == 5 else np.sort(rng.uniform(0, n, n)) for n in sizes]
    data = pd.DataFrame({"id": np.repeat(range(len(sizes)), sizes), "t": np.concatenate(times)})
    names = ["a", "b"][:outcomes]
    data[names] = np.where(rng.random((len(data), outcomes)) < missing, np.nan, rng.normal(size=(len(data), outcomes)))
    correlation = f"corCAR1(form = ~ t | id, nugget = {nugget > 0})"
    model = nm.gls([f"{name} ~ 1" for name in names], data, correlation=correlation)._compiled
    rows, reported = (
        model.rows,
        [0] * outcomes + [1] * outcomes + [0.4] * (outcomes - 1) + [0.6] + [nugget] * (nugget > 0),
    )
    t, subject = data.t.to_numpy()[rows.visit], data.id.to_numpy()[rows.visit]
    serial = np.where(np.equal.outer(rows.visit, rows.visit), 1, (1 - nugget) * 0.6 ** np.abs(t[:, None] - t))
    matrix = serial * np.where(np.equal.outer(rows.outcome, rows.outcome), 1, 0.4) * np.equal.outer(subject, subject)
    return model, model.space.read(reported), matrix, subject


@CASES
def test_whitening_colouring_and_determinants(outcomes, nugget, missing):
    model, x, matrix, subject = example(outcomes, nugget, missing)
    whitener, identity = model.correlated.whitener(x), np.eye(len(matrix))
    w = whitener.whitened(identity)
    assert_allclose(w @ matrix @ w.T, identity, atol=1e-9)
    assert_allclose(model.correlated.whitener(x, with_slopes=False).whitened(identity), w)
    assert_allclose(whitener.coloured(w), identity, atol=1e-9)
    expected = [np.linalg.slogdet(matrix[subject == k][:, subject == k])[1] for k in np.unique(subject)]
    assert_allclose(whitener.log_det_by_subject(), expected, atol=1e-9)
    assert whitener.total_log_det() == pytest.approx(sum(expected))


@CASES
def test_derivatives_against_differences(outcomes, nugget, missing):
    model, x, _, _ = example(outcomes, nugget, missing)
    linear = LinearModel.at(Nesting(model, {}, True), x, None)
    steps = 1e-5 * np.eye(len(x))[outcomes:]
    expected = [(linear.solve(x + step).deviance - linear.solve(x - step).deviance) / 2e-5 for step in steps]
    assert_allclose(linear.solve(x).gradient(True)[outcomes:], expected, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("size", [4, 60])
def test_a_matrix_that_is_not_positive_definite_is_flagged(size):
    data = pd.DataFrame({"y": np.arange(size) % 3, "t": np.arange(size)})
    structure = type("Mine", (nm.structures.Correlation,), {"correlation": lambda self, distance: -0.9})
    model = nm.gls("y ~ 1", data, correlation=structure(form="~ t"))._compiled
    assert not model.correlated.whitener(model.space.default()).is_valid


def test_a_whitener_keeps_its_values_while_threads_build_others():
    model, x, matrix, _ = example(2, 0, 0.05)
    identity = np.eye(len(matrix))
    points = [x + 0.01 * k for k in range(20)]
    expected = [model.correlated.whitener(point).whitened(identity) for point in points]
    with ThreadPoolExecutor(4) as pool:
        whiteners = list(pool.map(model.correlated.whitener, points))
    assert np.array_equal([whitener.whitened(identity) for whitener in whiteners], expected)


@pytest.mark.parametrize("nugget", [False, True])
def test_a_long_table_does_not_depend_on_the_threads(nugget):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(80_000) // 4, "t": rng.random(80_000).cumsum(), "y": rng.random(80_000)})
    model = nm.gls("y ~ 1", data, correlation=f"corCAR1(form = ~ t | id, nugget = {nugget})")._compiled
    found = []
    for n_threads in (1, 3):
        with threads.limit(n_threads):
            found.append(model.correlated.plan.whitener(model.space.default(), True).whitened(data.y))
    assert np.array_equal(*found)


def test_a_subclass_of_a_built_in_structure_is_called_back():
    class Halved(nm.structures.CorExp):
        def correlation(self, distance, scale):
            return super().correlation(distance / 2, scale)

    ovary = nm.datasets.load("Ovary")
    built_in, own = (
        nm.gls("follicles ~ Time", ovary, correlation=structure(form="~ Time | Mare", nugget=True))._compiled
        for structure in (nm.structures.CorExp, Halved)
    )
    at_built_in = solved(built_in, built_in.space.read([12, 0, 5, 0.4, 0.1]))
    at_own = solved(own, own.space.read([12, 0, 5, 0.2, 0.1]))
    assert at_own.deviance == pytest.approx(at_built_in.deviance, rel=1e-12)
    assert_allclose(at_own.gradient(True)[2:], at_built_in.gradient(True)[2:], rtol=1e-7)


def solved(model, x):
    return LinearModel.at(Nesting(model, {}, True), x, None).solve(x)


@pytest.mark.parametrize("n", [0, 1, 5000])
def test_distinct_values_are_numbered_in_order_of_appearance(n):
    values = np.random.default_rng(2).integers(0, 1 + n // 2, n) / 4
    numbers, firsts = number_distinct(values.view(np.uint64))
    expected_numbers, expected_values = pd.factorize(values)
    assert np.array_equal(numbers, expected_numbers)
    assert np.array_equal(values[firsts], expected_values)
