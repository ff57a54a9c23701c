"""What a fit reports after another search or method has taken over."""

import numpy as np
import pytest

import nlmixed as nm


def test_at_a_corner_reml_allows_for_the_bend():
    """Against the dense restricted likelihood of the curve, linearised on one side of the corner."""
    sleep = nm.datasets.load("sleepstudy")
    formula = "Reaction ~ a + s1 * Days + s2 * pmax(Days - bp, 0)"
    model = nm.nlme(formula, sleep, random="a + s1 ~ 1 | Subject", start={"a": 250, "s1": 8, "s2": 3, "bp": 1.999})
    fit = model.fit(reml="full")
    assert fit.converged and any("has a corner" in note for note in fit.notes)
    a, s1, s2, bend, sd_a, sd_s1, rho, sigma = fit.params
    assert bend == pytest.approx(model.fit().params["bp"], abs=1e-5)
    days = np.arange(10.0)
    effects = np.column_stack([days**0, days]) * [sd_a, sd_s1]
    covariance = effects @ [[1, rho], [rho, 1]] @ effects.T + sigma**2 * np.eye(10)
    residuals = sleep["Reaction"].to_numpy().reshape(18, 10) - (a + s1 * days + s2 * np.maximum(days - bend, 0))
    squares = np.sum(residuals.T * np.linalg.solve(covariance, residuals.T))
    sides = []
    for is_past in (days > round(bend), days >= round(bend)):
        slopes = np.column_stack([days**0, days, np.maximum(days - bend, 0), s2 * is_past])
        information = 18 * slopes.T @ np.linalg.solve(covariance, slopes)
        log_dets = 18 * np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        sides.append(-(squares + log_dets + 176 * np.log(2 * np.pi)) / 2)
    assert np.abs(np.array(sides) - fit.llf).min() < 1e-6


def test_laplace_does_not_finish_a_fit_that_is_to_be_rescaled(monkeypatch):
    from nlmixed.estimation.ending import Ending
    from nlmixed.estimation.methods import linearised

    whole_fit = linearised.fit
    monkeypatch.setattr(linearised, "fit", lambda *given: whole_fit(*given).ended(Ending.NO_FIXED_POINT.stop()))
    model = nm.nlme(
        "conc ~ level",
        nm.datasets.load("Indometh"),
        ode={"level": "-exp(lk) * level"},
        initial={"level": "exp(la)"},
        time="time",
        random="la ~ 1 | Subject",
        start={"la": 1, "lk": 0.3},
    )
    with pytest.warns(nm.ConvergenceWarning, match="finished by method='laplace'"):
        assert model.fit("lb").converged
    with pytest.warns(nm.ConvergenceWarning, match="did not settle"):
        restricted = model.fit("lb", reml=True)
    assert restricted.method == "lb" and not restricted.converged
