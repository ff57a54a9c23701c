"""The tools after a fit, for models with more than one predictor: several outcomes, thresholds, a zero part."""

import marginaleffects as me
import numpy as np
import ode_cases
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.results.report import df_column


def simulated(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(n) // 10, "x": rng.normal(2, 1, n), "f": rng.choice(list("abc"), n)})
    b = rng.normal(0, 0.6, n)[data.g]
    error = rng.normal(size=n)
    return data.assign(
        y1=b + error,
        y2=50 + 3 * data.x + error + rng.normal(0, 0.5, n),
        grade=1 + np.digitize(b + rng.logistic(size=n), [-1, 0.5, 2]),
        count=rng.negative_binomial(3, 3 / (3 + np.exp(1 + b))) * (rng.random(n) > 0.15),
        share=rng.beta(3, 3, n),
    )


DATA = simulated()
GRADES = nm.glmm("grade ~ f + x + (1 | g)", DATA, family="cumulative").fit()
COUNTS = nm.glmm("count ~ f + x + (1 | g)", DATA, family="nbinom2", ziformula="~ 1").fit()
SHARES = nm.glmm("share ~ f + x", DATA, family="beta_family", dispformula="~ x").fit()


@pytest.mark.parametrize("fit", [GRADES, COUNTS, SHARES])
def test_the_last_term_in_sequence_is_tested_with_the_further_predictors_in_the_model(fit):
    assert_allclose(fit.anova().F["x"], fit.tvalues["x"] ** 2)


def test_an_outcomes_sequence_of_terms_is_that_of_its_own_fit():
    """With the same design for each, generalised least squares is least squares."""
    joint = nm.gls(["y1 ~ f + x", "y2 ~ f + x"], DATA).fit().anova()
    alone = nm.gls("y1 ~ f + x", DATA).fit().anova()
    assert_allclose(joint.F[["y1.Intercept", "y1.f", "y1.x"]], alone.F, rtol=1e-5)


def test_curves_with_no_shared_parameter_have_their_own_sequences():
    start = {"a": 0.1, "b": 50, "c": 3}
    fit = nm.gnls(["y1 ~ a * x", "y2 ~ b + c * x"], DATA, start=start).fit()
    assert_allclose(fit.anova().F[["a", "c"]], fit.tvalues[["a", "c"]] ** 2)
    assert fit.anova().F["b"] > 2 * fit.tvalues["b"] ** 2


def test_families_that_match_only_without_their_random_effects_are_not_nested():
    probit = nm.glmm("grade ~ 1 + (1 | g)", DATA, family='cumulative(link = "probit")').fit()
    linear = nm.glmm("count ~ 1 + (1 | g)", DATA, family="nbinom1", ziformula="~ 1").fit()
    for pair in ((probit, GRADES), (linear, COUNTS)):
        assert nm.anova(*pair).reference[2] == "no test: not nested"


@pytest.mark.parametrize(("sd", "reference"), [(0.3, "chi2(1)"), (0, "chi2(0), chi2(1) mixture")])
def test_a_held_variance_is_a_special_case(sd, reference):
    assert nm.anova(GRADES.model.fit(hold={"sd(Intercept | g)": sd}), GRADES).reference[2] == reference


def test_a_column_is_called_what_all_its_ratios_are():
    hazards = nm.glmm("grade ~ x", DATA, family='cumulative(link = "cloglog")').fit()
    times = nm.glmm("Surv(y2, x > 1) ~ f", DATA, family="weibull").fit()
    table = nm.regression_table(GRADES, SHARES, hazards, times, exponentiate=True, wide=True, measures=[])
    titles = list(table.frame.columns.get_level_values(1)[::2])
    assert titles == ["Odds ratio", "exp(Estimate)", "exp(Estimate)", "Time ratio"]


def test_a_table_says_that_a_probability_is_no_density():
    table = nm.regression_table(COUNTS, nm.gls("count ~ x", DATA).fit(reml=False), measures=["aic"])
    assert "cannot be compared with that of a continuous response" in table.notes[-1]


def test_a_table_repeats_the_warning_of_a_fit():
    fit = nm.gls("y1 ~ x", DATA).fit()
    fit._estimate.warning = "'x' has no finite estimate."
    assert fit._estimate.warning in nm.regression_table(fit).notes


def test_a_posterior_with_a_dispersion_formula_has_no_one_scale():
    with pytest.warns(nm.ConvergenceWarning):
        posterior = SHARES.model.sample(10, warmup=0, chains=1, seed=1)
    assert np.isnan(posterior.scale) and posterior.cov_resid.isna().all(axis=None)


def test_degrees_of_freedom_that_are_only_rounding_print_as_infinite():
    assert df_column([2.0e8 + 0.3, 17.0, np.inf, np.nan]) == ["inf", "17", "inf", ""]


def test_marginaleffects_keeps_the_rows_that_lack_an_unused_column():
    data = DATA.assign(**{"unused": DATA.y1.where(DATA.x > 2), "x value": DATA.x})
    model = nm.gls("y2 ~ `x value`", data).fit().to_marginaleffects()
    assert_allclose(me.avg_predictions(model)["estimate"], DATA.y2.mean())
    assert len(me.predictions(model, newdata=data)) == len(data)
    assert len(me.predictions(model, newdata=data.assign(**{"x value": data.unused}))) == data.unused.count()


def test_marginaleffects_cannot_set_a_covariate_of_differential_equations():
    data = ode_cases.trial(4).assign(WT=lambda d: d.ID / 4)
    start = {"V": 9, "ka": 1, "k": 0.1}
    fit = nm.gnls("DV ~ central / (V + WT)", data, ode=ode_cases.ORAL, events=True, start=start).fit()
    with pytest.raises(nm.UnsupportedError, match="sets 'WT' in single rows"):
        fit.to_marginaleffects()
