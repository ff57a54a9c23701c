"""The compiled correlations against NumPy formulas, and their derivatives against differences of those."""

import dense
import numpy as np
import pytest
from nlmixed._kernels.correlation import Serial
from numpy.testing import assert_allclose

from nlmixed import structures as st
from nlmixed.structures.correlation import CORRELATIONS, Spacing

SPACING = Spacing(1.0, 10.0, 5, np.arange(4.0))
NUGGET = st.Parameter("nugget", 0.1, 0, 1, "closed")
LAGS = np.array([3.0, 0, 1, 2, 5, 6, 40])


def arma(p, q):
    return st.CorARMA(p=p, q=q), lambda lags, *values: dense.arma(lags, values[:p], values[p:]), LAGS


CASES = [
    (CORRELATIONS[name](), formula, LAGS * 0.7) for name, formula in dense.CORRELATIONS.items() if name != "corAR1"
]
CASES += [(st.CorAR1(), dense.CORRELATIONS["corAR1"], LAGS), arma(1, 0), arma(0, 2), arma(1, 1), arma(3, 2), arma(2, 4)]
CASES += [(st.CorSymm(), lambda number, *values: np.array(values)[number.astype(int) - 1], np.array([2.0, 6, 1, 2]))]


@pytest.mark.parametrize("nugget", [[], [NUGGET]], ids=["plain", "nugget"])
@pytest.mark.parametrize(("structure", "formula", "distances"), CASES, ids=[str(case[0]) for case in CASES])
def test_values_and_derivatives(structure, formula, distances, nugget):
    own = list(structure._parameters(SPACING))
    parameters = own + nugget
    kernel = Serial(structure._formula(len(own)), parameters)

    def expected(x):
        values = [parameter._constrain(place) for parameter, place in zip(parameters, x, strict=True)]
        return formula(distances, *values[: len(own)]) * (1 - sum(values[len(own) :]))

    for x in np.random.default_rng(0).uniform(-1, 1, (4, len(parameters))):
        values, slopes = kernel(x, distances, True)
        assert_allclose(values, expected(x), atol=1e-13)
        assert_allclose(slopes, [(expected(x + h) - expected(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))], atol=1e-8)
        assert np.array_equal(kernel(x, distances, False)[0], values)


@pytest.mark.parametrize("name", dense.CORRELATIONS)
@pytest.mark.parametrize("far", [-800, 800])
def test_derivatives_vanish_where_a_parameter_has_run_to_the_end_of_its_range(name, far):
    structure = CORRELATIONS[name]()
    parameters = structure._parameters(SPACING)
    slopes = Serial(structure._formula(len(parameters)), parameters)([far, 1][: len(parameters)], [1.0, 2.0], True)[1]
    assert not slopes.any()


def test_the_linear_formulas_slope_is_midway_at_its_kink():
    kernel = Serial(st.CorLin()._formula(1), st.CorLin()._parameters(SPACING))
    assert_allclose(kernel([0.0], [0.999, 1, 1.001], True)[1], [[0.999, 0.5, 0]])


def test_an_autoregression_that_is_not_stationary_has_no_correlations():
    assert np.isnan(st.CorARMA(p=2).correlation(LAGS, 0.7, 0.4)).all()


def test_an_autoregression_at_very_long_lags():
    lags = np.array([1e6, 1.0])
    for phi in (0.5, 1 - 1e-6):
        assert_allclose(st.CorARMA(p=1).correlation(lags, phi), phi**lags, rtol=1e-9)


def test_the_public_method_keeps_the_shape_of_its_distances():
    distances = np.arange(6).reshape(2, 3).T
    assert_allclose(st.CorExp().correlation(distances, 2), np.exp(-distances / 2))
    assert st.CorAR1().correlation(2, 0.5) == 0.25
    with pytest.raises(TypeError, match="takes 2 values"):
        st.CorDEC().correlation(distances, 0.5)
    with pytest.raises(IndexError):
        st.CorSymm().correlation(distances, 0.5)
