"""Fits of differential equations are those of their closed forms, and so is all that follows from them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from ode_cases import ORAL, PK, SATURABLE, by_scipy, frame, oral_pair, trial
from scipy import linalg, optimize, stats

import nlmixed as nm
from nlmixed._kernels import threads
from nlmixed.errors import DataError, DataWarning, ModelError, UnsupportedError
from nlmixed.estimation.moderation import with_moderate_spreads

GROWTH = {"random": "K ~ 1 | Tree", "start": {"r": 3, "K": 200, "x0": 20}, "fixed": "r + K + x0 ~ 1", "time": "age"}


@pytest.fixture(scope="module")
def pair():
    solved, closed = oral_pair(trial())
    return solved.fit("focei"), closed.fit("laplace")


def growth_pair(data, template="{}", **options):
    ode = {"ode": {"x": "r / 1000 * x * (1 - x / K)"}, "initial": {"x": "x0"}}
    closed = "K / (1 + (K / x0 - 1) * exp(-r / 1000 * age))"
    options = GROWTH | options
    solved = nm.nlme("circumference ~ " + template.format("x"), data, **ode, **options)
    return solved, nm.nlme("circumference ~ " + template.format(closed), data, **options)


def assert_same_fit(found, expected):
    assert found.converged
    assert found.llf == pytest.approx(expected.llf, abs=1e-4)
    np.testing.assert_array_less(np.abs(found.params - expected.params), 2e-3 * expected.bse + 1e-12)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "options", "arguments"),
    [
        ("lb", {"correlation": "corCAR1(value = 0.99)", "weights": "varPower(fixed = 0.5)"}, {"reml": True}),
        ("fo", {}, {}),
        ("agq", {}, {"n_points": 5}),
        ("ecm", {"dist": "t(4)"}, {}),
        ("laplace", {"family": "poisson", "template": "log({})"}, {}),
        ("laplace", {}, {"hold": {"x0": 21}}),
    ],
)
def test_a_growth_curve_fits_as_its_closed_form(method, options, arguments):
    solved, closed = (model.fit(method, **arguments) for model in growth_pair(nm.datasets.load("Orange"), **options))
    assert solved.converged
    assert solved.llf == pytest.approx(closed.llf, abs=1e-4)
    np.testing.assert_allclose(solved.fe_params, closed.fe_params, rtol=1e-4)
    np.testing.assert_allclose(solved.bse_fe, closed.bse_fe, rtol=2e-3)


def test_new_rows_with_no_group_have_a_solution_for_each_covariate():
    data = nm.datasets.load("Orange").assign(z=lambda rows: rows["Tree"].astype(int) % 2)
    solved, closed = (m.fit() for m in growth_pair(data, fixed=["r ~ z", "K + x0 ~ 1"], start=[3, 0, 200, 20]))
    new = pd.DataFrame({"age": [900, 100, 900, 400], "z": [0, 1, 1, 0]})
    pd.testing.assert_frame_equal(
        *(fit.get_prediction(new, 0, n_draws=512).summary_frame() for fit in (solved, closed)), rtol=1e-4
    )
    with pytest.raises(DataError, match="changes at one time of one Tree"):
        solved.predict(new.assign(Tree=data["Tree"].iloc[0]))


def test_focei_is_laplace_on_the_built_in_curve(pair):
    assert_same_fit(*pair)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_stochastic_methods_and_the_sampler_take_it(pair):
    solved, closed = pair
    drawn = solved.model.fit("saem", seed=1, n_iter=(30, 15), n_draws=40)
    np.testing.assert_array_less(np.abs(drawn.fe_params - closed.fe_params), 0.5 * closed.bse_fe)
    posterior = solved.model.sample(100, 100, 1, seed=1)
    np.testing.assert_array_less(np.abs(posterior.params[:3] - closed.fe_params), closed.bse_fe)


def test_the_result_does_not_depend_on_the_threads():
    model = nm.nlme("DV ~ central / V", trial(40), ode=SATURABLE, events=True, **PK)
    values = [10, 0.2, -2.3, 0.3, 0.3, 0.3]
    found = []
    for n_threads in (1, 3):
        with threads.limit(n_threads):
            found.append(model.loglikeobs(values, method="laplace"))
    np.testing.assert_array_equal(*found)


def test_predictions_keep_the_fitted_doses_or_take_new_ones(pair):
    solved, closed = pair
    grid = pd.DataFrame({"ID": [3, 3, 1, 3], "TIME": [30, 24, 2, 100]})
    np.testing.assert_allclose(solved.predict(grid), closed.predict(grid), rtol=1e-4)
    np.testing.assert_allclose(*(fit.forecast(grid, n_draws=512).summary_frame() for fit in pair), rtol=1e-3, atol=1e-4)
    regimen = pd.DataFrame({"TIME": [30, 0, 5], "amt": [0, 50, 0], "ii": [0, 12, 0], "Addl": [0, 2, 0]})
    written = pd.DataFrame({"ID": 99, "TIME": [30, 5, 0, 12, 24], "AMT": [0, 0, 50, 50, 50]})
    np.testing.assert_allclose(solved.predict(regimen, 0)[[0, 2]], closed.predict(written, 0)[:2], rtol=1e-4)
    both = pd.concat([regimen.assign(ID=1), grid[:2]], ignore_index=True)
    np.testing.assert_allclose(solved.predict(both)[3:], solved.predict(grid[:2]))
    with pytest.warns(DataWarning, match="has no dose"):
        assert solved.predict(grid.assign(ID=99), 0).eq(0).all()
    with pytest.raises(DataError, match="count twice"):
        solved.forecast(pd.DataFrame({"ID": 1, "TIME": [24, 50], "AMT": [100, 0]}))


def test_it_is_saved_pickled_and_built_from_polars(pair, tmp_path):
    solved = pair[0]
    solved.save(tmp_path / "fit.zip")
    for other in (nm.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(solved))):
        pd.testing.assert_series_equal(other.fittedvalues, solved.fittedvalues)
        assert str(other.summary()) == str(solved.summary())
    polars = pytest.importorskip("polars")
    assert solved.model.update(data=polars.from_pandas(trial())).fit("focei").llf == pytest.approx(solved.llf)


def test_the_drug_carries_over_between_occasions():
    data = trial(8, occasions=True)
    options = PK | {"random": "list(ID = lka ~ 1, OCC = lk ~ 1)", "groups": None}
    res = nm.nlme("DV ~ central / V", data, ode=ORAL, events=True, **options).fit("focei")
    ka, *ks = np.exp(res.fe_params[["lka", "lk", "lk"]].to_numpy() + res.ranef().loc[2].to_numpy())

    def slopes(t, y):  # the dose row at 24 is the second occasion's first, and acts from the row at 23
        return np.array([-ka * y[0], ka * y[0] - ks[int(t > 23)] * y[1]])

    own = data[(data["ID"] == 2) & (data["EVID"] == 0)]
    expected = by_scipy(slopes, [(0, 0, 100, 0), (24, 0, 100, 0)], own["TIME"].tolist())[:, 1] / res.fe_params["V"]
    np.testing.assert_allclose(res.fittedvalues[own.index], expected, rtol=1e-7)
    assert abs(ks[0] - ks[1]) > 1e-3
    assert res.n_params == 6
    assert "lk | OCC" in str(res.summary())
    with pytest.raises(UnsupportedError, match="independent intercepts"):
        res.model.update(random="list(ID = lka ~ 1, OCC = lk + lka ~ 1)")


def test_censored_and_long_form_responses_fit_as_the_built_in_curve():
    data = trial(8)
    data = data.assign(DV=data["DV"].clip(lower=1.2), DVID=1 + data.index % 2)
    fits = []
    for curve, options in (("central / V", {"ode": ORAL, "events": True}), ("oral1(ID, TIME, AMT, ka, V, k * V)", {})):
        model = nm.nlme(f"censored(DV, left = 1.2) ~ {curve}", data, **PK, **options)
        both = nm.nlme([f"DV[DVID == {k}] ~ {curve}" for k in (1, 2)], data, **PK, **options)
        fits.append([model.fit("laplace", curvature="observed"), both.fit("focei")])
    for solved, closed in zip(*fits, strict=True):
        assert_same_fit(solved, closed)
    assert fits[0][0].ofv == pytest.approx(-2 * fits[0][0].llf - np.log(2 * np.pi) * (data["DV"] > 1.2).sum())


def test_only_a_wide_first_variance_of_a_logarithm_is_narrowed():
    options = PK | {"start": {"V": 9, "lka": 5, "lk": -2}}
    model = nm.nlme("DV ~ central / V", trial(), ode=ORAL, events=True, **options)._compiled
    x = np.array([9, 5, -2, 40, -0.3, 0])
    np.testing.assert_allclose(with_moderate_spreads(model, x), [9, 5, -2, 1, 0.3, 0])


def test_a_random_lag_has_the_likelihood_of_a_shifted_curve():
    data = trial(10).query("TIME < 24")
    options = PK | {"fixed": None, "random": "pdDiag(lL + lk ~ 1)", "start": PK["start"] | {"lL": -2}}
    solved = nm.nlme("DV ~ central / V", data, ode=ORAL, events=True, lag={"depot": "exp(lL)"}, **options)
    closed = "DV ~ 100 / V * ka / (ka - k) * (exp(-k * s) - exp(-ka * s))"
    options["define"] = PK["define"] | {"s": "pmax(TIME - exp(lL), 0)"}
    fits = [
        model.fit("focei", hold={"lL": -2}) for model in (solved, nm.nlme(closed, data.dropna(subset="DV"), **options))
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-5)
    np.testing.assert_allclose(fits[0].bse, fits[1].bse[fits[0].bse.index], rtol=2e-3)


def test_the_objective_is_the_sum_of_nonmem_s_terms(pair):
    res = pair[0]
    V, *means = res.fe_params
    sigma = res.params.iloc[-1]
    total = 0
    for _, own in trial().dropna(subset="DV").groupby("ID"):
        since = np.maximum(own["TIME"].to_numpy()[:, None] - [0, 24], 0)

        def weighted(u, own=own, since=since):
            ka, k = np.exp(means + u * res.params.iloc[3:5].to_numpy())
            f = (100 / V * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since))).sum(axis=1)
            return np.append((own["DV"] - f) / sigma, u)

        mode = optimize.least_squares(weighted, np.zeros(2), "3-point", xtol=1e-14, ftol=1e-14)
        total += 2 * mode.cost + len(own) * np.log(sigma**2) + np.linalg.slogdet(mode.jac.T @ mode.jac)[1]
    assert res.ofv == pytest.approx(total, abs=1e-4)
    sd = res.params["sd(lk | ID)"]
    row = next(line for line in str(res.summary()).splitlines() if line.startswith("lk | ID"))
    assert row.split()[-2:] == [
        f"{100 * np.sqrt(np.expm1(sd**2)):.1f}",
        f"{100 * (1 - res.ranef()['lk'].std() / sd):.1f}",
    ]
    assert f"{res.ofv:.3f}" in str(res.summary())
    assert "OFV" not in str(pair[1].summary())


def test_an_effect_that_is_not_log_normal_has_no_cv():
    res = nm.nlme("circumference ~ SSlogis(age, A, m, s)", nm.datasets.load("Orange"), random="A ~ 1 | Tree").fit(
        "focei"
    )
    ((_, cv, shrinkage),) = res._results._variability()
    assert np.isnan(cv)
    assert abs(shrinkage) < 20


def test_the_residuals_of_a_linear_model_are_its_whitened_ones():
    data = nm.datasets.load("Oxboys").iloc[:-3]
    res = nm.lme("height ~ age", data, random="~ age | Subject", correlation="corAR1()").fit()
    table = res.residual_table(2500)
    np.testing.assert_allclose(table["IWRES"], res.resid_pearson)
    np.testing.assert_allclose(table[["PRED", "IPRED"]], np.column_stack([res.predict(level=0), res.fittedvalues]))
    for subject in data["Subject"].iloc[[0, -1]]:
        covariance = res.marginal_cov(subject)
        own = table.loc[covariance.index]
        gap = own["DV"] - own["PRED"]
        np.testing.assert_allclose(own["CWRES"], np.linalg.solve(linalg.sqrtm(covariance.to_numpy()), gap), atol=1e-8)
        exact = stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(covariance), gap))
        np.testing.assert_allclose(stats.norm.cdf(own["NPDE"]), exact, atol=0.06)


def test_the_residuals_of_a_true_curve_are_standard_normal_and_are_drawn(pair):
    res = pair[0]
    table = res.residual_table(300)
    assert table.index.equals(res.fittedvalues.index)
    np.testing.assert_allclose(table[["CWRES", "NPDE"]].agg(["mean", "std"]), [[0, 0], [1, 1]], atol=0.15)
    figure = pytest.importorskip("matplotlib.figure")
    panel = res.plot_gof(n_sim=300, fig=figure.Figure())
    np.testing.assert_allclose(np.sort(panel.axes[3].lines[0].get_ydata()), np.sort(table["CWRES"]))
    curves = [fit.plot_fits(subjects=[2], fig=figure.Figure()).axes[0].lines for fit in pair]
    for ours, theirs in zip(*curves, strict=True):
        np.testing.assert_allclose(ours.get_xydata(), theirs.get_xydata(), rtol=1e-3, atol=1e-6)
    with pytest.raises(UnsupportedError, match="normal errors"):
        nm.glmm("y ~ (1 | subject)", nm.datasets.load("epil"), family="poisson").fit().residual_table()


def test_states_are_predicted_and_simulated(pair):
    res = pair[0]
    new = frame({"TIME": 0, "AMT": 100}, times=[2])
    states = res.predict_states(new, 0)
    np.testing.assert_allclose(states["depot"], 100 * np.exp(-np.exp(res.params["lka"]) * new["TIME"]))
    np.testing.assert_allclose(res.predict_states(what="central / V").iloc[:, 0], res.fittedvalues)
    draws = res.simulate_states(1500, new, what=["depot", "V"], uncertainty=True, seed=1).iloc[1]
    lka = np.log(-np.log(draws["depot"] / 100) / 2)
    spread = np.sqrt(res.params["sd(lka | ID)"] ** 2 + res.bse["sd(lka | ID)"] ** 2 + res.bse["lka"] ** 2)
    np.testing.assert_allclose([lka.std(), draws["V"].std()], [spread, res.bse["V"]], rtol=0.06)
    assert res.simulate_states(3, new, what="V", seed=1).eq(res.params["V"]).all(axis=None)
    with pytest.raises(ModelError, match="no `ode`"):
        pair[1].predict_states()
