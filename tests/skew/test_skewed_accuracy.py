"""Stated errors of skewed fits, where the likelihood is nearly flat or has mass far out."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import skew_cases as cases

import nlmixed as nm
from nlmixed.core.skewness import MOST_SKEWNESS
from nlmixed.estimation.method import default_method
from nlmixed.estimation.methods.marginal_objective import MarginalObjective


def test_standard_errors_take_a_flagged_skewness_as_given():
    """The maximum lies just short of the end of the range, with next to no curvature in the skewness."""
    rng = np.random.default_rng(5)
    subject = np.repeat(np.arange(70), 4)
    visit = np.tile(np.arange(4), 70)
    effects = 2 * (np.abs(rng.normal(size=70)) - 0.798) + 0.45 * rng.normal(size=70)
    errors = 0.8 * rng.normal(size=280) + 0.4 * rng.normal(size=140)[2 * subject + visit // 2]
    data = pd.DataFrame({"id": subject, "t": visit, "arm": subject % 3})
    data["y"] = 2 + 0.5 * visit + 0.7 * data.arm + effects[subject] + errors
    data = data.drop([3, 5, 9, 22, 23, 24, 40, 41, 42])
    model = nm.lme("y ~ t + factor(arm)", data, random="~ 1 | id", dist="skew-normal")
    fit = model.fit(reml=True)
    assert list(fit.boundary) == ["skew(Intercept | id)"]
    held = model.fit(reml=True, hold={"skew(Intercept | id)": MOST_SKEWNESS - 1e-4})
    np.testing.assert_allclose(fit.bse, held.bse, rtol=0.02)


def test_the_error_of_quadrature_counts_mass_in_a_far_tail():
    """The curve levels off as absorption grows faster, which is the side to which its t distribution leans."""
    model = nm.nlme(
        "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
        nm.datasets.load("Theoph120"),
        random="pdDiag(lKa + lCl ~ 1)",
        groups="Subject",
        re_dist="skew-t(4)",
        resid_dist="t(4)",
    )
    fit = model.fit(hold={"skew(lKa | Subject)": 0.94, "skew(lCl | Subject)": 0})
    gap = fit.marginal_likelihood(n_points=31).llf - fit.llf
    assert gap > 0.1
    assert gap < fit.llf_error < 1.5 * gap


class _Bowl(MarginalObjective):
    """A quadratic whose second curvature is 0.2, and -0.3 under the rule with fewer draws."""

    def __init__(self):
        self.hessian_rule = "fewer draws"

    def at(self, z, rule=None):
        return SimpleNamespace(deviance=0.0, score=z * [2, -0.3 if rule else 0.2], u=None)

    chart = SimpleNamespace(jacobian=lambda z: np.eye(2))


@pytest.mark.parametrize(("z", "curvature"), [([0.0, 0.01], 0.2), ([3.0, 0.0], -0.3)])
def test_a_saddle_in_part_of_a_sample_is_checked_on_the_whole(z, curvature):
    bowl = _Bowl()
    z = np.array(z)
    np.testing.assert_allclose(bowl.hessian(z, bowl.at(z)), np.diag([2, curvature]), atol=1e-9)


@pytest.mark.parametrize(("n_effects", "method"), [(5, "agq"), (6, "agq"), (7, "saem")])
def test_the_default_method_for_many_skewed_effects(n_effects, method):
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(n_effects - 1)]
    data = pd.DataFrame(rng.normal(size=(200, len(names))), columns=names)
    data = data.assign(id=np.arange(200) // 10, y=rng.poisson(3, 200))
    model = nm.glmm(f"y ~ 1 + ({' + '.join(names)} | id)", data, family="poisson", re_dist="skew-normal")
    assert default_method(model._compiled) == method


def test_shrinkage_of_skew_t_effects_is_small_where_the_rows_fix_them():
    """The weight scales an effect about its location, and not about its mean."""
    rng = np.random.default_rng(0)
    b, w = cases.draw_effects(rng, 3000, *cases.parts(1, 1, 0.9), df=3)
    data = pd.DataFrame({"id": np.repeat(np.arange(3000), 2)})
    data["y"] = b[data.id, 0] + 0.05 * rng.standard_normal(6000) / np.sqrt(w[data.id])
    fit = nm.lme("y ~ 1", data, random="~ 1 | id", dist="skew-t(3)").fit()
    assert 0 < fit.shrinkage()["Intercept | id"] < 0.1
