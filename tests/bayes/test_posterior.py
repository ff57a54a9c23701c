"""The posterior result: its run, criteria, predictions, files, tables and plots."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nlmixed as nm
from nlmixed import limits
from nlmixed._kernels import threads
from nlmixed.bayes import chains

ORTHODONT = nm.datasets.load("Orthodont").sample(frac=1, random_state=0).astype({"Subject": str})
SERIES = ORTHODONT.pivot(index="Subject", columns="age", values="distance").to_numpy()
AGES = np.array([8.0, 10, 12, 14])
pytestmark = pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")


@pytest.fixture(scope="module")
def model():
    return nm.lme("distance ~ age + (1 | Subject)", ORTHODONT)


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(500, 200, 2, seed=1)


def log_likelihoods(intercept, slope, sd, sigma):
    return stats.multivariate_normal(intercept + slope * AGES, sd**2 + sigma**2 * np.eye(4)).logpdf(SERIES)


def test_moments_and_labels(model, posterior):
    draws, fit = posterior.draws, model.fit()
    assert posterior.converged and not posterior.notes and draws.shape == (1000, 4)
    pd.testing.assert_series_equal(posterior.params, draws.mean())
    pd.testing.assert_series_equal(posterior.bse, draws.std())
    np.testing.assert_allclose(posterior.conf_int(0.1), draws.quantile([0.05, 0.95]).T)
    np.testing.assert_allclose([posterior.cov_re.iloc[0, 0], posterior.scale], (draws**2).mean().iloc[2:])
    np.testing.assert_allclose(posterior.bse_fe, fit.bse_fe, rtol=0.1)
    pd.testing.assert_frame_equal(posterior.ranef(), fit.ranef(), atol=0.15)
    pd.testing.assert_series_equal(posterior.fittedvalues, fit.fittedvalues, atol=0.15)
    pd.testing.assert_series_equal(posterior.resid + posterior.fittedvalues, ORTHODONT.distance, check_names=False)
    assert posterior.pvalues["age"] == 2 / 1001 and posterior.pvalues.iloc[2:].isna().all()


def test_criteria_come_from_the_marginal_likelihood(posterior):
    pointwise = np.array([log_likelihoods(*row) for row in posterior.draws.to_numpy()])
    np.testing.assert_allclose(posterior.log_likelihood(), pointwise)
    mean_deviance = -2 * pointwise.sum(axis=1).mean()
    assert posterior.dic == pytest.approx(2 * mean_deviance + 2 * log_likelihoods(*posterior.params).sum())
    assert posterior.eaic == pytest.approx(mean_deviance + 8)
    assert posterior.ebic == pytest.approx(mean_deviance + 4 * np.log(27))
    assert posterior.lpml == pytest.approx(-np.log(np.exp(-pointwise).mean(axis=0)).sum())


def test_the_likelihood_of_counts_is_integrated_finely_enough():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1.5 * rng.standard_normal((15, 1))), (15, 2))
    frame = pd.DataFrame({"y": y.ravel(), "g": np.arange(30) // 2})
    posterior = nm.glmm("y ~ 1 + (1 | g)", frame, family="poisson").sample(20, 50, 1, seed=1)
    u = np.linspace(-8, 8, 1601)
    for (mean, sd), found in zip(posterior.draws.to_numpy(), posterior.log_likelihood().to_numpy(), strict=True):
        joint = stats.poisson.logpmf(y[..., None], np.exp(mean + sd * u)).sum(axis=1) + stats.norm.logpdf(u)
        np.testing.assert_allclose(found, special.logsumexp(joint, axis=1) + np.log(0.01), atol=0.02)


def test_a_seed_gives_the_same_draws_on_any_number_of_threads(model, monkeypatch):
    first = model.sample(40, 40, 3, n_threads=1)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    again, other = (model.sample(40, 40, 3, seed=first.seed + k, n_threads=3) for k in range(2))
    pd.testing.assert_frame_equal(first.draws, again.draws, check_exact=True)
    assert not np.allclose(first.draws, other.draws) and not np.allclose(first.draws.loc[0], first.draws.loc[1])


def test_thinning_keeps_every_kth_draw_and_the_effects_keep_to_their_limit(model, monkeypatch):
    whole = model.sample(60, 30, 2, seed=1)
    monkeypatch.setattr(limits, "EFFECT_DRAWS", 300)
    thinned = model.sample(20, 30, 2, seed=1, thin=3)
    np.testing.assert_array_equal(thinned.draws, whole.draws[2::3])
    np.testing.assert_array_equal(thinned._run.draws.u, whole._run.draws.u[:, 2::12])
    pairs = zip(thinned._joint_draws(), list(whole._joint_draws())[2::12], strict=True)
    assert all(np.array_equal(first[0], second[0]) for first, second in pairs)


def test_an_interrupt_returns_the_draws_so_far(model, monkeypatch):
    whole, advance = model.sample(50, 0, 2, seed=1), chains.Chains._advance

    def interrupted(self, work, first, last, n_sweeps):
        if first >= 30:
            work(0, first, first + 2)
            raise KeyboardInterrupt
        return advance(self, work, first, first + 1, n_sweeps)

    monkeypatch.setattr(chains.Chains, "_advance", interrupted)
    with pytest.warns(nm.ConvergenceWarning, match="interrupted after 30 draws"):
        part = model.sample(50, 0, 2, seed=1)
    pd.testing.assert_frame_equal(part.draws, whole.draws.query("draw < 30"))
    with pytest.raises(KeyboardInterrupt):
        model.sample(50, 100, 2, seed=1)


@pytest.mark.parametrize("draws", [1, 30])
def test_a_short_run_says_so(model, draws, capsys):
    with pytest.warns(nm.ConvergenceWarning, match="have not converged"):
        short = model.sample(draws, 10, 1, seed=1, progress=True)
    assert not short.converged and "NOT CONVERGED" in str(short.summary())
    assert f"{draws + 10}/{draws + 10}" in capsys.readouterr().err


def test_a_default_prior_that_decides_the_answer_is_warned_of():
    frame = pd.DataFrame({"y": [0, 1, 0, 1, 0, 0] + [1] * 6, "x": [0] * 6 + [1] * 6, "g": list(range(6)) * 2})
    with pytest.warns(nm.ConvergenceWarning, match="say little about .*'x'"):
        nm.glmm("y ~ x + (1 | g)", frame, family="binomial").sample(200, 100, 1, seed=1)


def test_held_parameters(model):
    posterior = model.sample(50, 50, 2, seed=1, hold={"age": 0.5, "sd(Intercept | Subject)": 0})
    assert posterior.params["age"] == 0.5 and posterior.n_params == 2 and not posterior.ranef().to_numpy().any()
    assert posterior.rhat.isna().tolist() == posterior.bse.isna().tolist() == [False, True, True, False]
    assert "held" in str(posterior.summary())


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"warmup": -1}, {"chains": 1.5}, {"thin": 0}, {"seed": "a"}, {"draws": 10**9}, {"progress": "yes"}],
)
def test_bad_settings(model, options):
    with pytest.raises(nm.ModelError, match=next(iter(options))):
        model.sample(**options)


@pytest.mark.parametrize("options", [{"family": "quasipoisson"}, {"family": "poisson", "correlation": "corAR1()"}])
def test_a_model_with_no_likelihood_has_no_posterior(options):
    with pytest.raises(nm.UnsupportedError, match="likelihood"):
        nm.glmm("age ~ 1 + (1 | Subject)", ORTHODONT, **options).sample()


def test_curves_and_new_responses_at_the_population_level(posterior):
    new = pd.DataFrame({"age": [20, np.nan, 5]}, index=list("abc"))
    found, draws = posterior.get_prediction(new, level=0, n_draws=4000).summary_frame(0.2), posterior.draws.to_numpy()
    curve, sd = draws[:, 0] + 20 * draws[:, 1], np.hypot(draws[:, 2], draws[:, 3])
    assert found.loc["b"].isna().all() and posterior.predict(new, level=0)["a"] == pytest.approx(curve.mean())
    np.testing.assert_allclose(
        found.loc["a"].iloc[:4], [curve.mean(), curve.std(), *np.quantile(curve, [0.1, 0.9])], 1e-3
    )
    below = [stats.norm.cdf(limit, curve, sd).mean() for limit in found.loc["a"].iloc[4:]]
    np.testing.assert_allclose(below, [0.1, 0.9], atol=0.015)


def test_a_forecast_for_a_new_subject_is_the_conditional_t():
    hold = {"Intercept": 17, "age": 0.6, "sigma": 1.2, "corCAR1.phi": 0.7}
    model = nm.lme("distance ~ age + (1 | Subject)", ORTHODONT, correlation="AR1", time="age", dist="t(4)")
    posterior = model.sample(200, 100, 1, seed=1, hold=hold)
    history = pd.DataFrame({"Subject": "new", "age": AGES[:3], "distance": [25.0, 22, 31]})
    forecast = posterior.forecast(pd.DataFrame({"Subject": ["new"], "age": [14]}), history, n_draws=1000)
    v = posterior.draws.iloc[:, 2].to_numpy()[:, None, None] ** 2 + 1.44 * 0.7 ** np.abs(AGES[:, None] - AGES)
    r, inverse = history.distance.to_numpy() - 17 - 0.6 * AGES[:3], np.linalg.inv(v[:, :3, :3])
    slopes = np.einsum("nij,nj->ni", inverse, v[:, 3, :3])
    scale = np.sqrt((v[:, 3, 3] - np.sum(slopes * v[:, 3, :3], axis=1)) * (4 + inverse @ r @ r) / 7)
    centre = 17 + 0.6 * 14 + slopes @ r
    assert forecast.predicted_mean[0] == pytest.approx(centre.mean(), abs=0.1)
    uniform = stats.t.cdf(forecast.draws(obs=True).to_numpy().T, 7, centre, scale).mean(axis=1)
    assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_files_and_pickles(model, posterior):
    file = io.BytesIO()
    posterior.save(file)
    file.seek(0)
    for copy in (nm.load(file), pickle.loads(pickle.dumps(posterior))):
        assert str(copy.summary()) == str(posterior.summary())
        pd.testing.assert_series_equal(copy.fittedvalues, posterior.fittedvalues)


def test_a_column_in_a_regression_table(model, posterior):
    from statsmodels.iolib.summary2 import summary_col

    text = summary_col([model.fit(), posterior], stars=True, info_dict={"N": lambda r: str(r.nobs)}).as_text()
    assert f"{posterior.params['age']:.4f}***" in text and f"({posterior.bse['age']:.4f})" in text
    assert f"{posterior.params.iloc[2]:.4f}*" not in text
    summary = str(posterior.summary())
    assert all(prior in summary for prior in posterior.priors["prior"]) and f"{posterior.dic:.2f}" in summary


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    data = posterior.to_arviz(random_effects=True)
    loo, names = arviz.loo(data, pointwise=True), list(posterior.params.index)
    is_reliable = np.asarray(loo.pareto_k) < 0.5
    pointwise = np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)
    np.testing.assert_allclose(pointwise[is_reliable], posterior.log_cpo[is_reliable], atol=0.05)
    assert is_reliable.sum() > 20
    for theirs, own, tolerance in ((arviz.rhat(data), posterior.rhat, 1e-8), (arviz.ess(data), posterior.ess, 0.05)):
        np.testing.assert_allclose([float(theirs[name]) for name in names], own, tolerance)
    np.testing.assert_allclose(data.posterior["b_Subject"].mean(["chain", "draw"]), posterior.ranef())


def test_plots(posterior):
    from matplotlib.figure import Figure

    traces = posterior.plot_trace(fig=Figure()).axes
    np.testing.assert_array_equal(traces[1].lines[1].get_ydata(), posterior.draws.loc[1, "age"])
    grid, density = posterior.plot_density("age", fig=Figure()).axes[0].lines[-1].get_data()
    assert np.sum(grid * density) * (grid[1] - grid[0]) == pytest.approx(posterior.params["age"], rel=0.01)
    with pytest.raises(nm.ModelError, match="Did you mean"):
        posterior.plot_trace("aeg")


def test_stargazer_takes_a_posterior(posterior):
    table = pytest.importorskip("stargazer.stargazer").Stargazer([posterior]).render_html()
    assert f"{posterior.params['age']:.3f}" in table and f"({posterior.bse['age']:.3f})" in table
