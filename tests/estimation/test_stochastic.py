"""The stochastic EM methods and heavy tails, against quadrature."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm

THEOPH = nm.datasets.load("Theoph120")
CURVE = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
STOCHASTIC = ["mcem", "isem", "saem", "px-saem"]


def theophylline(data=THEOPH, **options):
    return nm.nlme(CURVE, data, **{"random": "pdDiag(lKa + lCl ~ 1)", "groups": "Subject", **options})


MODELS = {
    "covariate": lambda: theophylline(fixed="list(lKe + lKa ~ 1, lCl ~ Wt)", weights="varPower()"),
    "separate tails": lambda: theophylline(resid_dist="t(4)", re_dist="slash(2)"),
    "shared tail": lambda: theophylline(dist="t(4)", correlation="AR1", time="Time"),
    "counts": lambda: nm.glmm(
        "y ~ lbase + V4 + (1 | subject)", nm.datasets.load("epil"), family="poisson", re_dist="t(5)"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_em_reaches_the_maximum_by_itself_and_the_last_stage_confirms_it(name):
    model = MODELS[name]()
    exact = model.fit("agq")
    for method in STOCHASTIC:
        result = model.fit(method, seed=2, n_draws=1000)
        path = result.history
        own = path[path.llf.isna()].iloc[-1][exact.params.index]
        assert np.nanmax(np.abs(own - exact.params) / exact.bse) < 0.35, method
        assert result.converged and result.method == method
        assert np.nanmax(np.abs(result.params - exact.params) / exact.bse) < 0.1
        assert abs(result.llf - exact.llf) < 4 * result.llf_error + 0.005
        np.testing.assert_allclose(result.bse, exact.bse, rtol=0.1)


@pytest.mark.parametrize("method", STOCHASTIC)
def test_a_seed_gives_the_same_fit_on_any_number_of_threads(method):
    data = pd.concat([THEOPH.assign(Subject=THEOPH.Subject.astype(int) + 20 * k) for k in range(4)], ignore_index=True)
    model = theophylline(data, resid_dist="t(4)")
    options = {"n_draws": 64} | ({"n_iter": (10, 5), "n_chains": 32} if "saem" in method else {})
    one, three, other = (model.fit(method, seed=s, n_threads=n, **options) for s, n in ((1, 1), (1, 3), (2, 1)))
    pd.testing.assert_frame_equal(one.history, three.history, check_exact=True)
    assert one.llf == three.llf != other.llf


def test_without_the_last_stage_the_estimate_is_ems_own_and_converged_is_still_true():
    model = theophylline(resid_dist="t(4)")
    result = model.fit(seed=1, refine=False, n_iter=(60, 60), n_chains=48, n_draws=400)
    assert result.method == "saem" and result.converged and result.n_iter == 120
    np.testing.assert_allclose(result.params, result.history.iloc[-1][result.params.index])
    with pytest.warns(nm.ConvergenceWarning, match="refine=False"):
        assert not model.fit(seed=1, refine=False, n_iter=(4, 0), n_draws=400).converged


def test_expansion_reaches_a_zero_variance_sooner():
    model = theophylline(random="pdDiag(lKe + lKa + lCl ~ 1)")
    paths = (model.fit(m, seed=1, n_iter=(60, 60), n_draws=100).history for m in ("saem", "px-saem"))
    plain, expanded = (path.loc[120, "sd(lKe | Subject)"] for path in paths)
    assert expanded < plain


@pytest.mark.parametrize(
    "tails", [{"dist": "t(4)"}, {"resid_dist": "t(4)"}, {"resid_dist": "slash(1.5)", "re_dist": "t(4)"}]
)
def test_one_gross_outlier_moves_the_normal_fit_and_not_the_heavy_one(tails):
    spoilt = THEOPH.copy()
    spoilt.loc[spoilt.index[38], "conc"] *= 12
    options = {} if "dist" in tails else {"seed": 1, "n_draws": 400}
    normal, normal_spoilt = (theophylline(data).fit() for data in (THEOPH, spoilt))
    heavy, heavy_spoilt = (theophylline(data, **tails).fit(**options) for data in (THEOPH, spoilt))
    assert np.max(np.abs(normal_spoilt.fe_params - normal.fe_params) / normal.bse_fe) > 3
    assert np.max(np.abs(heavy_spoilt.fe_params - heavy.fe_params) / heavy.bse_fe) < 0.7


def simulated(rng, n, error_weights, effect_weights):
    time = np.tile(np.linspace(0, 4, 8), n)
    level = np.repeat(1 + 0.3 * rng.normal(size=n) / np.sqrt(effect_weights), 8)
    noise = 0.1 * rng.normal(size=8 * n) / np.repeat(np.sqrt(error_weights), 8)
    return pd.DataFrame({"id": np.repeat(np.arange(n), 8), "t": time, "y": np.exp(level - 0.5 * time) + noise})


@pytest.mark.parametrize("method", ["agq", "saem"])
def test_tail_parameters_are_recovered(method):
    rng = np.random.default_rng(5)
    data = simulated(rng, 300, rng.gamma(2, 0.5, 300), rng.beta(1.5, 1, 300))
    model = nm.nlme("y ~ exp(a - b * t)", data, random="a ~ 1 | id", resid_dist="t", re_dist="slash")
    result = model.fit(method, **({"seed": 1, "n_draws": 100} if method == "saem" else {}))
    assert result.converged
    assert np.all(np.abs(result.params - [1, 0.5, 0.3, 0.1, 4, 1.5]) < 3 * result.bse)


def test_a_tail_that_runs_off_to_the_normal_is_said_to():
    data = simulated(np.random.default_rng(1), 60, np.ones(60), np.ones(60))
    data["y"] = np.exp(np.repeat(np.linspace(0.5, 1.5, 60), 8) - 0.5 * data.t) + 0.1 * np.tile([1, -1], 240)
    result = nm.nlme("y ~ exp(a - b * t)", data, random="a ~ 1 | id", resid_dist="t").fit(seed=1, n_draws=100)
    assert result.converged and result.boundary == ["resid_dist.df"] and np.all(result.bse_fe > 0)
    assert any("towards the normal" in note for note in result.notes)
