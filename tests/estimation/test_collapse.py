"""Data with which a likelihood has no maximum, or a variance no meaning, are named."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 8), "t": np.tile(np.arange(8), 12)})
    return data.assign(y=5 + rng.normal(size=12)[data.id] + rng.normal(size=96))


@pytest.mark.parametrize("dist", ["contaminated", "t"])
def test_constant_subjects_under_heavy_tails(panel, dist):
    panel.loc[panel.id < 2, "y"] = 5.0
    with pytest.warns(nm.ConvergenceWarning, match="unbounded, since the model meets id 0, 1 "):
        assert not nm.lme("y ~ 1 + (1 | id)", panel, dist=dist).fit().converged
    assert nm.lme("y ~ 1 + (1 | id)", panel).fit().converged


def test_a_constant_subject_with_its_own_variance(panel):
    panel.loc[panel.id == 0, "y"] = 5.0
    with pytest.warns(nm.ConvergenceWarning, match="unbounded, since the model meets rows 0, 1"):
        assert not nm.lme("y ~ 1 + (1 | id)", panel, weights="varIdent(form = ~ 1 | id)").fit().converged


@pytest.mark.parametrize("visit", [0, 3])
def test_a_subtracted_baseline_with_its_own_variance(panel, visit):
    panel.loc[panel.t == visit, "y"] = 0.0
    with pytest.warns(nm.ConvergenceWarning, match=f"never varies in the stratum '{visit}'|unbounded"):
        nm.lme("y ~ factor(t) + (1 | id)", panel, weights="varIdent(form = ~ 1 | t)").fit()


@pytest.mark.parametrize("random", ["~ 1 | row", "~ 1 | id/row"])
def test_a_random_effect_for_each_binary_response(panel, random):
    data = panel.assign(y=1 * (panel.y > 5), row=np.arange(96))
    with pytest.warns(nm.ConvergenceWarning, match="Each row has one binary response"):
        nm.lme("y ~ t", data, random=random, family="binomial").fit()


def test_two_levels_with_the_same_groups_under_a_family(panel):
    data = panel.assign(y=np.round(np.exp(panel.y / 3)), same=panel.id)
    with pytest.raises(nm.ModelError, match=r"tell 'sd\(Intercept \| id\)', 'sd\(Intercept \| same\)' apart"):
        nm.lme("y ~ t", data, random="~ 1 | id/same", family="poisson").fit()


@pytest.mark.parametrize("method", ["laplace", "isem"])
def test_a_correlation_of_the_errors_that_runs_to_a_singular_one(method):
    """A random intercept is all but a common correlation, which the errors here have as low as it can be."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 4), "t": np.tile(np.arange(4), 20)})
    errors = rng.normal(0, 0.1, (20, 4))
    curve = np.exp(1 + rng.normal(0, 0.3, 20)[data.id] - 0.3 * data.t)
    data["y"] = curve + (errors - errors.mean(axis=1, keepdims=True)).ravel()
    options = {"random": "a ~ 1 | id", "correlation": "corSymm()", "start": {"a": 1, "k": 0.3}}
    with pytest.warns(nm.ConvergenceWarning, match="correlation matrix has become singular.*simpler `correlation`"):
        fit = nm.nlme("y ~ exp(a - k * t)", data, **options).fit(method, **({"seed": 1} if method == "isem" else {}))
    assert not fit.converged
    assert fit.bse.isna().all()
    assert not any("flat" in note for note in fit.notes)
    assert nm.nlme("y ~ exp(a - k * t)", data, **options | {"correlation": None}).fit("laplace").converged


def test_smooth_errors_are_not_called_singular():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 6), "t": np.tile(np.arange(6), 20)})
    root = np.linalg.cholesky(np.exp(-((np.subtract.outer(range(6), range(6)) / 5) ** 2)))
    errors = 0.1 * rng.normal(size=(20, 6)) @ root.T
    data["y"] = np.exp(1 + rng.normal(0, 0.3, 20)[data.id] - 0.3 * data.t) + errors.ravel()
    options = {"random": "a ~ 1 | id", "correlation": "corGaus(form = ~ t)", "start": {"a": 1, "k": 0.3}}
    model = nm.nlme("y ~ exp(a - k * t)", data, **options)
    assert model.fit("laplace", maxiter=5).params["corGaus.range"] == pytest.approx(5, rel=0.05)
    with pytest.warns(nm.ConvergenceWarning, match="maxiter=1"):
        model.fit(maxiter=1)
