"""Several outcomes. Their likelihood in general is in test_structure_combinations.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

PBC = nm.datasets.load("pbcseq").query("id <= 60").assign(year=lambda d: d.day / 365.25)
BOTH = ["log(bili) ~ year", "log(chol) ~ year"]


def test_a_missing_outcome_leaves_the_other_in():
    model = nm.lme(BOTH, PBC, random="~ 1 | id")
    assert PBC.chol.isna().sum() > 100
    assert model.fit().nobs == len(PBC) + PBC.chol.count()
    assert model.endog_names == ["log(bili)", "log(chol)"]
    assert_allclose(model.endog, np.log(PBC[["bili", "chol"]]))


def test_a_missing_covariate_drops_only_the_outcome_that_needs_it():
    model = nm.lme(["log(bili) ~ year", "albumin ~ log(chol)"], PBC, random="~ 1 | id")
    assert np.isfinite(model.endog).sum(axis=0).tolist() == [len(PBC), PBC.chol.count()]
    assert np.isfinite(model.fit().bse).all()


def test_independent_outcomes_equal_separate_fits():
    weights = {"log(chol)": "varExp(form = ~ year)"}
    random = "pdBlocked(list(log(bili) ~ year, log(chol) ~ year))"
    joint = nm.lme(BOTH, PBC, random=random, groups="id", resid_cov="diagonal", weights=weights).fit()
    apart = [nm.lme(f, PBC, random="~ year | id", weights=weights.get(f[:9])).fit() for f in BOTH]
    assert joint.llf == pytest.approx(sum(result.llf for result in apart), abs=1e-5)
    assert_allclose(joint.bse_fe, pd.concat([result.bse_fe for result in apart]), rtol=1e-3)
    assert_allclose(joint.cov_resid, np.diag([result.scale for result in apart]), rtol=1e-3)


def test_a_shared_parameter_equals_the_stacked_model():
    """nlme's way with two outcomes is one long column, with varIdent and a correlation within the visit."""
    wide = PBC.assign(first=np.log(PBC.bili), second=np.log(PBC.chol), visit=range(len(PBC)))
    options = {"random": "a + b ~ 1 | id", "start": {"a": 0.5, "b": 5.7, "c": 1.0, "d": -0.1, "rate": 0.1}}
    rise = {"rise": "1 - exp(-rate * year)"}
    joint = nm.nlme(["first ~ a + c * rise", "second ~ b + d * rise"], wide, define=rise, **options).fit()
    long = wide.melt(["id", "year", "visit"], ["first", "second"])
    stacked = nm.nlme(
        'value ~ ifelse(variable == "first", a + c * rise, b + d * rise)',
        long,
        define=rise,
        weights="varIdent(form = ~ 1 | variable)",
        correlation="corCompSymm(form = ~ 1 | id/visit)",
        **options,
    ).fit()
    assert joint.llf == pytest.approx(stacked.llf, abs=1e-4)
    assert_allclose(joint.bse_fe, stacked.bse_fe[joint.bse_fe.index], rtol=1e-3)
    assert joint.params["cor(first, second)"] == pytest.approx(stacked.params["corCompSymm.rho"], abs=1e-3)


def test_the_order_of_outcomes_and_rows_does_not_matter():
    options = {"random": "~ 1 | id", "correlation": "AR1", "time": "year"}
    first = nm.lme(BOTH, PBC, **options).fit()
    second = nm.lme(BOTH[::-1], PBC.sample(frac=1, random_state=0), **options).fit()
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    assert_allclose(first.cov_resid, second.cov_resid.iloc[::-1, ::-1], rtol=1e-3)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (["bili ~ year", "bili ~ age"], {}, "different response"),
        (BOTH, {"weights": {"chol": "varPower()"}}, "'chol' in `weights` is not an outcome"),
        (BOTH, {"weights": ["varPower()"]}, "1 values for 2 outcomes"),
        (BOTH, {"sigma": 1}, "Use `hold`"),
        (["early ~ 1", "late ~ 1"], {}, "never observed at one visit.*resid_cov='diagonal'"),
        (["bili ~ 1", "never ~ 1"], {}, "No rows are left for 'never'"),
    ],
)
def test_bad_input(formulas, options, message):
    data = PBC.assign(early=PBC.bili.where(PBC.year < 2), late=PBC.bili.where(PBC.year >= 2), never=np.nan)
    with pytest.raises(nm.ModelError, match=message):
        nm.lme(formulas, data, random="~ 1 | id", **options)
