"""The Levenberg-Marquardt kernel against SciPy and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import nlmixed as nm
from nlmixed.estimation.starts.pooled import LeastSquares

ORANGE = nm.datasets.load("Orange")
MODEL = nm.gnls("circumference ~ a / (1 + exp((m - age) / s))", ORANGE, params="a + m + s ~ 1", groups="Tree")._compiled
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(ORANGE))
START = [150.0, 600.0, 300.0]


def by_scipy(trees):
    own = ORANGE.Tree.isin(trees).to_numpy()

    def residual(v):
        return ((v[0] / (1 + np.exp((v[1] - ORANGE.age) / v[2])) - ORANGE.circumference) * WEIGHTS)[own]

    found = optimize.least_squares(residual, START, ftol=1e-14, xtol=1e-14, x_scale=100)
    return [*found.x, 2 * found.cost]


def test_each_subject_by_itself():
    fits = LeastSquares(MODEL, WEIGHTS, None).fit(np.tile(START, (5, 1)), range(3), 100, 1e-13)
    assert fits.converged.all()
    assert_allclose(np.c_[fits.values, fits.squares], [by_scipy([tree]) for tree in range(1, 6)], rtol=1e-5)


@pytest.mark.parametrize("subjects", [[0, 1, 2, 3, 4], [1, 3]])
def test_subjects_pooled_from_several_starts(subjects):
    fits = LeastSquares(MODEL, WEIGHTS, np.array(subjects)).fit(np.outer([1, 2], START), range(3), 100, 1e-13)
    assert_allclose(np.c_[fits.values, fits.squares], [by_scipy(np.add(subjects, 1))] * 2, rtol=1e-5)


def test_held_parameters_stay():
    fits = LeastSquares(MODEL, WEIGHTS, np.arange(5)).fit(START, [0], 20, 1e-13)
    shape = WEIGHTS / (1 + np.exp((600 - ORANGE.age) / 300))
    assert_allclose(fits.values[0], [shape @ (WEIGHTS * ORANGE.circumference) / (shape @ shape), 600, 300], rtol=1e-6)


def test_failures_are_reported():
    fits = LeastSquares(MODEL, WEIGHTS, np.arange(5)).fit([[np.nan, 1, 1], START], range(3), 1)
    assert not fits.converged.any()
    assert fits.squares[0] == np.inf > fits.squares[1]
