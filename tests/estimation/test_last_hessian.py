"""Standard errors from differenced Hessians, against wider differences and against each other."""

import numpy as np
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.estimation.optimise import differences
from nlmixed.estimation.optimise.trust_region import Point


def test_in_a_narrow_valley_the_errors_do_not_depend_on_the_start():
    model = nm.nlme(
        "weight ~ Asym * plogis((Time - xmid) / scal)^shape",
        nm.datasets.load("Soybean", factors=True),
        fixed=["Asym ~ Year * Variety", "xmid + scal ~ Year", "shape ~ 1"],
        random="Asym ~ 1 | Plot",
        weights="varPower()",
        start={"Asym": 19, "xmid": 55, "scal": 8, "shape": 1},
    )
    first = model.fit("laplace", tol=1e-12)  # so that both fits end at one point, on different axes
    assert_allclose(model.fit("laplace", start_params=first).bse, first.bse, rtol=3e-4)


def test_differences_of_a_known_function():
    slopes = np.array([[1.0, 0.5, 0.0], [-0.3, 1.0, 0.7], [0.2, 0.0, -1.0]])
    z = np.array([0.1, -0.2, 0.3])
    terms = np.exp(slopes @ z)
    hessian = slopes.T @ (terms[:, None] * slopes)

    def at(z):
        return Point(z, np.exp(slopes @ z).sum())

    assert_allclose(differences.second_differences(at, z, terms.sum()), hessian, atol=5e-4)
