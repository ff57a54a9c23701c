"""The chains target the exact posterior: against grids in NumPy, JAGS, and simulation-based calibration.

NLMIXED_REPLICATES=1000 makes the calibration a long one.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nlmixed as nm
from nlmixed.bayes import convergence
from nlmixed.bayes.flow import Flow

REFERENCE = Path(__file__).parent.parent / "reference"
ACTG = Path(__file__).parents[3] / "shared" / "data" / "actg315.csv"
MARKERS = ["y1 ~ log10(exp(b1 + b2 * week) + exp(b3 * rna0))", "y2 ~ b4 / (1 + exp((b5 - week) / b6))"]
START = {"b1": 12, "b2": -3, "b3": 1, "b4": 17, "b5": -2, "b6": 1}
pytestmark = pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")


def assert_moments(draws, mean, var, mean_error=0.0, var_error=0.0):
    """Within four Monte Carlo errors. `draws` is (chains, draws)."""
    for values, wanted, error in ((draws, mean, mean_error), ((draws - draws.mean()) ** 2, var, var_error)):
        size = convergence.effective_size(values[..., None])[0]
        assert size > 300
        assert abs(values.mean() - wanted) < 4 * np.hypot(values.std() / np.sqrt(size), error)


def by_chain(posterior, values):
    return np.reshape(np.asarray(values), (posterior.n_chains, -1))


def assert_grid(posterior, grids, log_density):
    weights = special.softmax(log_density)
    for name, grid in grids.items():
        mean = np.sum(weights * grid)
        assert_moments(by_chain(posterior, posterior.draws[name]), mean, np.sum(weights * (grid - mean) ** 2))


def midpoints(low, high, n):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def test_binary_pairs_where_laplace_is_poor():
    y = np.array([[1, 1]] * 7 + [[0, 0]] * 4 + [[0, 1]] * 2)
    frame = pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(len(y)), 2)})
    given = {"Intercept": "normal(0, 2)", "sd(g)": "uniform(0, 8)"}
    posterior = nm.glmm("y ~ 1 + (1 | g)", frame, family="binomial").sample(6000, 500, 2, given, seed=1)
    mean, sd = np.meshgrid(midpoints(-7, 8, 60), midpoints(0, 8, 60))
    u = midpoints(-7, 7, 200)
    p, weights = special.expit(mean[..., None] + sd[..., None] * u), special.softmax(-(u**2) / 2)
    terms = [np.log((p**k * (1 - p) ** (2 - k)) @ weights) for k in y.sum(axis=1)]
    assert_grid(posterior, {"Intercept": mean, "sd(Intercept | g)": sd}, sum(terms) - mean**2 / 8)


def test_a_curve_with_separate_tails_and_an_outlying_subject():
    rng, time = np.random.default_rng(2), np.array([0.5, 2.0])
    y = 3 * np.exp(-np.exp([[0.1], [-0.3], [0], [0.2], [-2.5], [0.3]]) * time) + 0.2 * rng.standard_normal((6, 2))
    frame = pd.DataFrame({"y": y.ravel(), "t": np.tile(time, 6), "g": np.repeat(np.arange(6), 2)})
    model = nm.nlme(
        "y ~ 3 * exp(-exp(k) * t)", frame, random="k ~ 1 | g", start={"k": 0}, resid_dist="t(4)", re_dist="t(3)"
    )
    given = {"k": "normal(0, 1)", "sd(g)": "uniform(0, 2)"}
    posterior = model.sample(4000, 300, 2, given, seed=1, hold={"sigma": 0.2})
    k, sd = np.meshgrid(midpoints(-2.5, 2, 60), midpoints(0, 2, 50))
    b = sd[..., None] * stats.t.ppf(midpoints(0, 1, 500) ** 3 * (10 - 15 * (s := midpoints(0, 1, 500)) + 6 * s**2), 3)
    weights, curve = s**2 * (1 - s) ** 2, 3 * np.exp(-np.exp(np.minimum(k[..., None] + b, 20))[..., None] * time)
    terms = [np.log((1 + np.square((own - curve) / 0.2).sum(axis=-1) / 4) ** -3 @ weights) for own in y]
    assert_grid(posterior, {"k": k, "sd(k | g)": sd}, sum(terms) - k**2 / 2)


def test_a_variance_near_zero_under_nesting_and_serial_correlation():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"a": np.repeat(np.arange(6), 6), "b": np.arange(36) // 3, "y": rng.standard_normal(36)})
    model = nm.lme("y ~ 1 + (1 | a/b)", frame, correlation="corAR1()")
    given = {"sd(a)": "uniform(0, 1.5)", "sd(b)": "uniform(0, 1.5)"}
    posterior = model.sample(1000, 300, 2, given, seed=1, hold={"Intercept": 0, "sigma": 1})
    outer, inner, phi = np.meshgrid(midpoints(0, 1.5, 30), midpoints(0, 1.5, 30), midpoints(-1, 1, 30))
    same, lags = np.kron(np.eye(2), np.ones((3, 3))), np.abs(np.subtract.outer(range(6), range(6)))
    v = outer[..., None, None] ** 2 + same * (inner[..., None, None] ** 2 + phi[..., None, None] ** lags)
    y = frame.y.to_numpy().reshape(6, 6)
    log_density = -3 * np.linalg.slogdet(v)[1] - np.sum(np.linalg.inv(v) * (y.T @ y), axis=(-2, -1)) / 2
    assert_grid(posterior, {"sd(Intercept | a)": outer, "sd(Intercept | b)": inner, "corAR1.phi": phi}, log_density)


def test_many_coefficients_have_the_conjugate_posterior():
    rng = np.random.default_rng(4)
    x = rng.standard_normal((40, 24)) + rng.standard_normal((40, 1))
    names = [f"x{k}" for k in range(24)]
    frame = pd.DataFrame(x, columns=names).assign(y=x[:, 0] + rng.standard_normal(40))
    model = nm.gls("y ~ 0 + " + " + ".join(names), frame)
    posterior = model.sample(1500, 500, 2, {tuple(names): "normal(0, 0.3)"}, seed=1, hold={"sigma": 1})
    covariance = np.linalg.inv(x.T @ x + np.eye(24) / 0.09)
    for name, mean, var in zip(names, covariance @ x.T @ frame.y, covariance.diagonal(), strict=True):
        assert_moments(by_chain(posterior, posterior.draws[name]), mean, var)


def assert_jags(case, draws):
    chains = pd.concat(pd.DataFrame(chain).T for chain in case["chains"].values()).groupby(level=0)
    assert set(draws) == set(chains.groups)
    for name, own in chains:
        errors = np.sqrt(np.square(own[["mean_error", "var_error"]]).sum()) / len(own)
        assert_moments(draws[name], own["mean"].mean(), own["var"].mean() + own["mean"].var(ddof=0), *errors)


def test_theophylline_agrees_with_jags():
    model = nm.nlme(
        "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
        nm.datasets.load("Theoph"),
        random="pdDiag(lKa + lCl ~ 1)",
        groups="Subject",
    )
    given = {"lKe": "normal(-2, 1)", "lKa": "normal(0, 1)", "lCl": "normal(-3, 1)"}
    given |= {"sd(lKa | Subject)": "half_t(3, 1)", "sd(lCl | Subject)": "uniform(0, 2)"}
    posterior = model.sample(2000, 400, 2, given | {"var(Residual)": "inverse_gamma(2, 1)"}, seed=1)
    draws = dict(zip(["lKe", "lKa", "lCl", "sd_lKa", "sd_lCl", "sigma"], posterior.draws.to_numpy().T, strict=True))
    place = model._compiled.rows.places[0][list(map(str, posterior.ranef().index)).index("9"), 0]
    draws["b_lKa_9"] = posterior._run.draws.u[..., place].ravel() * draws["sd_lKa"]
    assert posterior.ranef()["lKa"].max() == pytest.approx(draws["b_lKa_9"].mean())
    assert posterior.ranef_sd()["lKa"].max() == pytest.approx(draws["b_lKa_9"].std(ddof=1))
    case = json.loads((REFERENCE / "bayes_theoph.json").read_text())
    assert_jags(case, {name: by_chain(posterior, values) for name, values in draws.items()})


def test_a_bivariate_t_model_with_missing_outcomes_agrees_with_jags():
    case = json.loads((REFERENCE / "bayes_bivariate.json").read_text())
    frame = pd.DataFrame(case["data"], dtype=float).assign(week=lambda d: d.day / 7)
    model = nm.nlme(MARKERS, frame, random="b1 + b4 ~ 1 | id", correlation="AR1", time="week", dist="t", start=START)
    given = {name: nm.priors.Normal(START[name], sd) for name, sd in zip(START, (2, 1, 1, 2, 0.5, 0.25), strict=True)}
    given |= {("cov(id)", "cov(Residual)"): "inverse_wishart(4, diag(2))", "corCAR1.phi": "uniform(0, 1)"}
    posterior = model.sample(2500, 1000, 2, given, seed=1, n_threads=1)
    names = [*START, "sd1[1]", "sd2[1]", "cor[1]", "sd1[2]", "sd2[2]", "cor[2]", "phi", "share"]
    draws = dict(zip(names, posterior.draws.to_numpy().T, strict=True))
    draws["share"] = 1 / (1 + draws["share"])
    imputed = posterior.impute(n_draws=1200).draws(obs=True)
    draws["imputed"] = imputed.loc[frame.query("id == 2 and day == 2").index[0], "y1"]
    draws["forecast"] = imputed.loc[frame.query("id == 1 and day == 56").index[0], "y2"]
    assert_jags(case, {name: by_chain(posterior, values) for name, values in draws.items()})


def test_simulation_based_calibration():
    """With the truth drawn from the prior, its rank among the draws is uniform. So is that of the likelihood."""
    rng, n, time = np.random.default_rng(5), 8, np.array([0.2, 0.7, 1.5, 3.0])
    given = {
        "a": "normal(5, 1)",
        "k": "normal(-0.5, 0.3)",
        "sd(a | g)": "half_normal(1)",
        "sd(k | g)": "uniform(0, 0.6)",
    }
    given |= {"cor(g)": "lkj(2)", "sigma": "log_normal(-1, 0.3)", "dist.df": "uniform(2, 12)"}
    design = pd.DataFrame({"t": np.tile(time, n), "g": np.repeat(np.arange(n), len(time))})
    replicates, ranks = int(os.environ.get("NLMIXED_REPLICATES", 30)), []
    for seed in range(replicates):
        a, k, sd_a, sd_k = rng.normal(5, 1), rng.normal(-0.5, 0.3), abs(rng.normal()), rng.uniform(0, 0.6)
        cor, sigma, df = 2 * rng.beta(2, 2) - 1, rng.lognormal(-1, 0.3), rng.uniform(2, 12)
        scale = rng.gamma(df / 2, 2 / df, (n, 1)) ** -0.5
        b = scale * rng.multivariate_normal([0, 0], [[1, cor], [cor, 1]], n) * [sd_a, sd_k]
        curve = (a + b[:, :1]) * np.exp(-np.exp(k + b[:, 1:]) * time)
        y = (curve + scale * sigma * rng.standard_normal(curve.shape)).ravel()
        model = nm.nlme(
            "y ~ a * exp(-exp(k) * t)", design.assign(y=y), random="a + k ~ 1 | g", dist="t", start={"a": 5, "k": 0}
        )
        posterior = model.sample(49, 50, 1, given, seed=seed, thin=6)
        fitted = posterior.get_prediction(n_draws=49).draws().to_numpy()
        misfit = np.square(y[:, None] - fitted).sum(axis=0) < np.square(y - curve.ravel()).sum()
        below = posterior.draws.to_numpy() < [a, k, sd_a, sd_k, cor, sigma, df]
        ranks.append([*below.sum(axis=0), np.sum(fitted[2] < curve[0, 2]), misfit.sum()])
    uniform = (np.array(ranks) + rng.random(np.shape(ranks))) / 50
    for values in (uniform, 2 * np.abs(uniform - 0.5)):  # the second shows intervals that are too narrow or wide
        assert min(stats.kstest(own, "uniform").pvalue for own in values.T) > 0.001
    assert abs(np.mean(np.abs(uniform - 0.5) < 0.4) - 0.8) < 0.6 / np.sqrt(replicates)


@pytest.mark.skipif(not (ACTG.exists() and os.environ.get("NLMIXED_REPLICATES")), reason="long, and needs private data")
def test_actg_315_converges_with_the_defaults():
    frame = pd.read_csv(ACTG).assign(y1=lambda d: d.log10_rna, y2=lambda d: np.sqrt(d.cd4))
    model = nm.nlme(MARKERS, frame, random="b1 + b4 ~ 1 | id", correlation="AR1", time="week", dist="t", start=START)
    posterior = model.sample(seed=1)
    assert posterior.rhat.max() < 1.02 and posterior.converged


def test_the_flow_straightens_a_funnel_and_a_curved_ridge():
    e = np.random.default_rng(6).standard_normal((4, 1000, 3))
    z = np.stack([e[..., 0], np.exp(e[..., 0] / 2) * e[..., 1], e[..., 0] ** 2 + 0.3 * e[..., 2]], axis=-1)
    found = Flow.normal(np.zeros(3), np.eye(3)).fitted(z).inverse(z.reshape(-1, 3))
    assert np.median(np.abs(found - e.reshape(-1, 3)), axis=0).max() < 0.1


def test_the_effective_size_of_an_autoregression():
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -0.6], np.random.default_rng(7).standard_normal((4, 5000, 2)), axis=1)
    np.testing.assert_allclose(convergence.bulk_size(draws), 20000 * 0.4 / 1.6, rtol=0.1)


def test_the_multivariate_factor_sees_what_no_single_parameter_shows():
    draws = np.random.default_rng(8).standard_normal((4, 500, 2)) * [1, 0.02]
    draws[0, :, 1] += 0.05
    draws = draws @ [[1, 1], [1, -1]]
    within = np.mean([np.cov(chain.T) for chain in draws], axis=0)
    largest = np.linalg.eigvals(np.linalg.solve(within, np.cov(draws.mean(axis=1).T))).max()
    assert convergence.multivariate_reduction(draws) == pytest.approx(np.sqrt(499 / 500 + 1.25 * largest))
    assert convergence.rhat(draws).max() < 1.01 < 1.5 < convergence.multivariate_reduction(draws)
