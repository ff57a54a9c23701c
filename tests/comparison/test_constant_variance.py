import pytest
from scipy import stats

import nlmixed as nm


def test_a_constant_variance_is_nested_in_a_constant_plus_a_power_of_a_mean_that_is_0():
    curve = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
    constant = nm.nlme(curve, nm.datasets.load("Theoph"), random="pdDiag(lKa + lCl ~ 1)", groups="Subject").fit()
    power = constant.model.update(weights="varConstPower(power = 0.1)", start=constant).fit()
    row = nm.anova(constant, power).iloc[1]
    assert row["pvalue_chi2"] == pytest.approx(stats.chi2.sf(2 * (power.llf - constant.llf), 2))
    assert row["reference"].startswith("unknown")  # at a power of 0 the constant has no meaning
