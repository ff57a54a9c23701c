"""Likelihood ratio tests between fits."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import nlmixed as nm

R = json.loads((Path(__file__).parent.parent / "reference/refits.json").read_text())["anova"]
ORTHODONT, OVARY, THEOPH, OATS, EPIL = map(nm.datasets.load, ("Orthodont", "Ovary", "Theoph120", "Oats", "epil"))
CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"


def growth(right="age", random="~ 1", data=ORTHODONT, **options):
    return nm.lme(f"distance ~ {right}", data, random=random, groups="Subject", **options)


def cycle(correlation=None):
    return nm.gls(
        CYCLE, OVARY, groups="Mare", time="Time" if correlation in ("AR1", "DEC") else None, correlation=correlation
    )


def absorption(random="pdDiag(lKa + lCl ~ 1)", **options):
    return nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", THEOPH, random=random, groups="Subject", **options)


def seizures(right="trt + (1 | subject)", family="poisson"):
    return nm.glmm(f"y ~ {right}", EPIL, family=family)


@pytest.mark.parametrize(
    ("name", "models", "reml"),
    [
        ("fixed", [growth(), growth("age * Sex")], False),
        ("random", [nm.gls("distance ~ age", ORTHODONT), growth(), growth(random="~ age")], True),
        ("serial", [cycle("corAR1()"), cycle("corARMA(p = 1, q = 1)")], True),
    ],
)
def test_the_table_is_that_of_nlme(name, models, reml):
    table, expected = nm.anova(*(model.fit(reml=reml) for model in models)), R[name]
    assert table["n_params"].tolist() == expected["df"]
    for column in ("aic", "bic", "llf"):
        assert_allclose(table[column], expected[column], atol=1e-4)
    assert_allclose(table["statistic"][1:], expected["statistic"], atol=1e-4)
    assert_allclose(table["pvalue_chi2"][1:], expected["p"], rtol=1e-3, atol=1e-10)


def test_one_more_random_effect_is_tested_against_the_mixture():
    row = nm.anova(growth(random="~ age").fit(), growth().fit(), names=["slopes", "intercepts"]).loc["intercepts"]
    assert row["pvalue"] == pytest.approx(chi2.sf(row["statistic"], [1, 2]).mean())


MIXTURE, BOUND, GUIDE, NOT_NESTED = "chi2(0), chi2(1) mixture", "upper bound", "rough guide", "not nested"
PAIRS = {
    "shuffled rows": (growth(), growth("age * Sex", data=ORTHODONT.sample(frac=1, random_state=0)), "chi2(2)"),
    "line in spline": (growth(), growth("ns(age, 2)"), "chi2(1)"),
    "other covariate": (growth(), growth("log(age) + Sex"), NOT_NESTED),
    "a correlation": (growth(random="pdDiag(~ age)"), growth(random="~ age"), "chi2(1)"),
    "other origin": (growth(random="pdDiag(~ age)"), growth("age + Sex", "pdDiag(~ I(age - 11))"), NOT_NESTED),
    "two variances": (nm.gls("distance ~ age", ORTHODONT), growth(random="~ age"), BOUND),
    "strata": (growth(), growth(random="pdSymm(~ 1, by = Sex)"), "chi2(1)"),
    "intercept in compound symmetry": (
        growth(),
        nm.gls("distance ~ age + Sex", ORTHODONT, correlation="corCompSymm(form = ~ 1 | Subject)"),
        "chi2(1)",
    ),
    "power in free variances": (
        growth(weights="varPower(form = ~ age)"),
        growth(weights="varIdent(form = ~ 1 | age)"),
        "chi2(2)",
    ),
    "inner level": (
        nm.lme("yield ~ nitro + (1 | Block)", OATS),
        nm.lme("yield ~ nitro + (1 | Block/Variety)", OATS),
        MIXTURE,
    ),
    "damping": (cycle("AR1"), cycle("DEC"), "chi2(1)"),
    "autoregression and moving average": (cycle("corAR1()"), cycle("corARMA(q = 2)"), NOT_NESTED),
    "cancelling roots": (cycle(), cycle("corARMA(p = 1, q = 1)"), GUIDE),
    "tails": (growth(), growth(dist="t"), MIXTURE),
    "held tails": (growth(), growth("age + Sex", dist="t(4)"), NOT_NESTED),
    "pooled curve": (nm.gnls("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", THEOPH), absorption("lKa ~ 1"), MIXTURE),
    "additive error": (absorption(weights="varPower()"), absorption(weights="varConstPower()"), MIXTURE),
    "overdispersion": (seizures(), seizures(family="negative.binomial"), MIXTURE),
}


@pytest.mark.parametrize("name", PAIRS)
def test_nesting_and_boundaries_are_found(name):
    small, large, reference = PAIRS[name]
    row = nm.anova(small.fit(reml=False), large.fit(reml=False)).iloc[1]
    assert row["reference"].startswith(reference) if reference.startswith("chi2") else reference in row["reference"]
    assert np.isnan(row["pvalue"]) == (reference == NOT_NESTED)


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        (lambda: (growth().fit(), growth(data=ORTHODONT[1:]).fit()), "observations"),
        (lambda: (growth(data=ORTHODONT[:-1]).fit(), growth(data=ORTHODONT[1:]).fit()), "different responses"),
        (
            lambda: (growth().fit(), nm.lme("log(distance) ~ age + (1 | Subject)", ORTHODONT).fit()),
            "different responses",
        ),
        (lambda: (growth().fit(), growth("age + Sex").fit()), "different fixed effects"),
        (lambda: (growth().fit(), growth("I(2 * age)", "~ age").fit()), "different fixed effects"),
        (lambda: (growth().fit(), growth().fit(reml=False)), "restricted"),
        (lambda: (absorption().fit(), absorption().fit("laplace")), "approximations"),
        (lambda: (seizures().fit("pql"), seizures().fit()), "no likelihood"),
        (lambda: (seizures().fit(), nm.lme("y ~ trt + (1 | subject)", EPIL).fit(reml=False)), "count"),
        (lambda: (growth(), growth()), "what `fit` returns"),
    ],
)
def test_likelihoods_that_do_not_compare_are_refused(fits, message):
    with pytest.raises(nm.ModelError, match=message):
        nm.anova(*fits())


def test_the_simulated_p_value_agrees_with_an_exact_f_test():
    data = ORTHODONT.query("age == 8")
    small, large = (nm.gls(f"distance ~ {right}", data).fit(reml=False) for right in ("1", "Sex"))
    row = nm.anova(small, large, n_boot=150, seed=1).iloc[1]
    exact = large.pvalues.iloc[1]
    assert abs(row["pvalue_boot"] - exact) < 3 * np.sqrt(exact * (1 - exact) / 150)
    assert row["n_failed"] == 0
