"""One-sided tests, simultaneous intervals of means, and covariates that are predicted from the factors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import nlmixed as nm


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(4)
    arm = np.repeat(np.arange(4), 5)
    x = 10 + arm + rng.normal(size=20)
    y = np.array([0, -1.5, 0.4, 2])[arm] + rng.normal(size=20)
    return pd.DataFrame({"arm": np.array(list("abcd"))[arm], "x": x, "y": y})


@pytest.fixture(scope="module")
def against_control(data):
    return nm.gls("y ~ arm", data).fit().emmeans("arm").contrast("trt.vs.ctrl")


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_one_sided_dunnett_against_the_integral(against_control, alternative, sign):
    """With equal arms the statistics are independent given the control's mean and the variance."""
    table = against_control.test(alternative=alternative)
    z, masses = np.polynomial.hermite_e.hermegauss(60)

    def tail(t):
        def given_sd(s):
            return stats.chi.pdf(s * 4, 16) * 4 * (masses @ stats.norm.cdf(t * s * 2**0.5 + z) ** 3) / masses.sum()

        return 1 - integrate.quad(given_sd, 0, 4)[0]

    assert_allclose(table["pvalue"], [tail(sign * t) for t in table["statistic"]], rtol=1e-3)
    single = stats.t.sf(sign * table["statistic"], 16)
    assert_allclose(against_control.test(adjust="none", alternative=alternative)["pvalue"], single)
    bonferroni = against_control.test(adjust="bonferroni", alternative=alternative)
    assert_allclose(bonferroni["pvalue"], np.minimum(3 * single, 1))


def test_opposite_contrasts_make_a_two_sided_test(data):
    both = nm.gls("y ~ arm", data).fit().emmeans("arm").contrast({"up": [-1, 0, 0, 1], "down": [1, 0, 0, -1]})
    found = both.test(adjust="mvt", alternative="greater")["pvalue"]
    assert_allclose(found, [both.test()["pvalue"].iloc[0], 1], rtol=2e-3)


def test_bad_alternatives(data, against_control):
    with pytest.raises(nm.ModelError, match="alternative"):
        against_control.test(alternative="up")
    with pytest.raises(nm.UnsupportedError, match="mvt"):
        nm.gls("y ~ arm", data).fit().emmeans("arm").pairs().test(alternative="less")


def test_means_take_an_adjustment(data):
    fit = nm.gls("y ~ arm", data).fit()
    means = fit.emmeans("arm", adjust="bonferroni")
    assert_allclose(means.summary_frame(), fit.emmeans("arm").summary_frame(0.05 / 4))
    assert means.pairs().summary_frame().equals(fit.emmeans("arm").pairs().summary_frame())
    with pytest.raises(nm.ModelError, match="adjust"):
        fit.emmeans("arm", adjust="most")


def test_a_reduced_covariate_is_at_each_arms_own_mean(data):
    fit = nm.gls("y ~ arm + poly(x, 2)", data).fit()
    found = fit.emmeans("arm", cov_reduce="x ~ arm").summary_frame()
    for arm, x in data.groupby("arm")["x"].mean().items():
        assert_allclose(found.loc[arm], fit.emmeans("arm", at={"x": x}).summary_frame().loc[arm])


@pytest.mark.parametrize("text", ["~ arm", "y ~ arm", "arm ~ x", "x ~ x", "x ~ y", "x ~ 0", "x"])
def test_bad_reductions(data, text):
    with pytest.raises(nm.FormulaError):
        nm.gls("y ~ arm + x", data).fit().emmeans("arm", cov_reduce=text)
