"""Crossed fits with nothing to estimate in one part, or in which a part fails."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed.estimation.crossed.conditional import Conditional
from nlmixed.estimation.starts import rescue

DESIGN = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "h": np.tile(np.arange(12), 20)})


def test_serial_errors_with_no_fixed_effects_have_a_summary():
    """Satterthwaite's rule then solves a banded system for no columns at all."""
    data = DESIGN.assign(t=np.tile(np.arange(8), 30), y=np.random.default_rng(2).normal(size=240))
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
    data = DESIGN.assign(y=np.random.default_rng(2).poisson(np.exp(DESIGN.g % 3 - DESIGN.h % 2)))
    with pytest.warns(nm.ConvergenceWarning):
        fit = nm.glmm("y ~ 1 + (1 | g) + (1 | h)", data, family="poisson").fit()
    assert not fit.converged
    assert len(searches) < 15
