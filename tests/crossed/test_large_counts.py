"""Counts in the millions have almost no sampling error, so their fit is nearly a linear model's of the logarithms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.estimation.crossed.conditional import Conditional
from nlmixed.estimation.starts import rescue

CROSSED = "x + (1 | g) + (1 | h)"


def counts(terms):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "h": np.tile(np.arange(12), 20), "x": rng.normal(size=240)})
    eta = 12 + 0.3 * data.x + 2 * rng.normal(size=30)[data.g] + 0.5 * rng.normal(size=12)[data.h] * (terms == CROSSED)
    return data.assign(y=rng.poisson(np.exp(eta)) * (rng.random(240) > 0.25))


@pytest.mark.parametrize("terms", ["x + (1 | g)", CROSSED])
@pytest.mark.parametrize("family", ["poisson", "zero-inflated", "truncated_poisson"])
def test_variances_and_their_errors_are_those_of_the_logarithms(family, terms):
    data = counts(terms)
    positive = data[data.y > 0]
    if family == "zero-inflated":
        fit = nm.glmm(f"y ~ {terms}", data, family="poisson", ziformula="~ 1").fit()
    else:
        fit = nm.glmm(f"y ~ {terms}", positive, family=family).fit()
    linear = nm.lme(f"log(y) ~ {terms}", positive).fit(reml=False)
    names = [name for name in linear.params.index if "|" in name]
    assert fit.converged
    assert_allclose(fit.params[names], linear.params[names], rtol=0.005)
    assert_allclose(fit.bse[names], linear.bse[names], rtol=0.01)


def test_serial_errors_with_no_fixed_effects_have_a_summary():
    """Satterthwaite's rule then solves a banded system for no columns at all."""
    data = counts(CROSSED).assign(t=np.tile(np.arange(8), 30), y=np.random.default_rng(2).normal(size=240))
    data["y"] += data.g % 3 - data.h % 2
    fit = nm.lme("y ~ 0 + (1 | g) + (1 | h)", data, correlation="corAR1(form = ~ t | g)").fit()
    assert "corAR1.phi" in str(fit.summary())
    assert np.isfinite(fit.bse).all()


def test_a_fit_ends_when_its_searches_for_the_mode_keep_failing(monkeypatch):
    def never_converged(*args):
        searches.append(mode(*args))
        return searches[-1] and searches[-1]._replace(converged=False)

    searches = []
    mode = Conditional.mode
    monkeypatch.setattr(Conditional, "mode", never_converged)
    monkeypatch.setattr(rescue, "MOST_STARTS", 0)
    data = counts(CROSSED).assign(y=lambda frame: frame.y // 100_000)
    with pytest.warns(nm.ConvergenceWarning):
        fit = nm.glmm(f"y ~ {CROSSED}", data, family="poisson").fit()
    assert not fit.converged
    assert len(searches) < 15
