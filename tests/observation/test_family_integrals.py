"""Censored, written-out and joint models against dense quadrature in NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sweep_cases as cases
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import nlmixed as nm

ORANGE = nm.datasets.load("Orange")
GRID = np.linspace(-7, 7, 1401)
LOG_MASSES = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
LEFT = 60
RIGHT = 175
CURVE = "Asym / (1 + exp((xmid - age) / scal))"


@cache
def censored_fit(method="agq", weights=None):
    formula = f"censored(circumference, left = {LEFT}, right = {RIGHT}) ~ {CURVE}"
    model = nm.nlme(formula, ORANGE, random="Asym ~ 1 | Tree", weights=weights, start=[190, 700, 350])
    return model.fit(method, **({"seed": 1} if method == "saem" else {}))


def trees(params):
    """For each: its responses, and over the grid its curves, their sds and the log of the joint density."""
    asym, xmid, scal, sd, sigma, *power = params
    for _, tree in ORANGE.groupby("Tree", observed=True):
        y = tree["circumference"].to_numpy()
        curve = (asym + sd * GRID[:, None]) * special.expit((tree["age"].to_numpy() - xmid) / scal)
        law = stats.norm(curve, sigma * np.abs(curve) ** (power[0] if power else 0))
        terms = np.where(y <= LEFT, law.logcdf(LEFT), np.where(y >= RIGHT, law.logsf(RIGHT), law.logpdf(y)))
        yield tree, curve, terms.sum(axis=1) + LOG_MASSES


def dense_llf(params):
    return sum(special.logsumexp(joint) for _, _, joint in trees(params))


@pytest.mark.parametrize("weights", [None, "varPower()"])
def test_censored_curves(weights):
    fit = censored_fit(weights=weights)
    assert fit.converged
    assert fit.llf == pytest.approx(dense_llf(fit.params), abs=1e-4)
    for step in 0.01 * np.linalg.cholesky(fit.cov_params()).T:
        assert abs(dense_llf(fit.params + step) - dense_llf(fit.params - step)) < 1e-4


@pytest.mark.parametrize("method", ["laplace", "saem"])
def test_other_methods_agree(method):
    assert (np.abs(censored_fit(method).params - censored_fit().params) < 0.1 * censored_fit().bse).all()


def test_the_sampler_against_the_dense_posterior():
    fit = censored_fit()
    hold = fit.params.drop("Asym").to_dict()
    posterior = fit.model.sample(
        draws=1500, warmup=300, chains=2, seed=1, hold=hold, priors={"Asym": "normal(150, 30)"}
    )
    values = np.linspace(120, 240, 25)
    masses = special.softmax(
        [dense_llf([value, *hold.values()]) for value in values] + stats.norm.logpdf(values, 150, 30)
    )
    assert posterior.params["Asym"] == pytest.approx(masses @ values, abs=1.2)  # four Monte Carlo errors
    assert posterior.resid.isna().sum() == (~ORANGE["circumference"].between(LEFT, RIGHT, "neither")).sum()


@pytest.mark.parametrize("weights", [None, "varPower()"])
def test_imputed_values(weights):
    fit = censored_fit(weights=weights)
    found = fit.impute().summary_frame()
    sigma, *power = fit.params.iloc[4:]
    count = 0
    for tree, curves, joint in trees(fit.params):
        masses = special.softmax(joint)
        for label, y, curve in zip(tree.index, tree["circumference"], curves.T, strict=True):
            if not LEFT < y < RIGHT:
                sd = sigma * np.abs(curve) ** (power[0] if power else 0)
                lower, upper = (-np.inf, LEFT) if y <= LEFT else (RIGHT, np.inf)
                kept = masses > 1e-12
                law = stats.truncnorm(((lower - curve) / sd)[kept], ((upper - curve) / sd)[kept], curve[kept], sd[kept])
                side = -1 if y <= LEFT else 1
                z = side * (curve - np.clip(y, LEFT, RIGHT)) / sd
                means = curve + side * sd * np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
                mean, _, *limits = found.loc[label]
                assert abs(mean - masses @ means) < 0.02 * masses @ sd
                assert_allclose([masses[kept] @ law.cdf(limit) for limit in limits], [0.025, 0.975], atol=0.005)
                count += 1
    assert count == len(found)


def test_residuals_and_draws_respect_the_limits():
    fit = censored_fit()
    is_low = ORANGE["circumference"] <= LEFT
    assert ((fit.fittedvalues + fit.resid)[is_low] < LEFT).all()
    assert ((fit.fittedvalues + np.sqrt(fit.scale) * fit.residuals("quantile"))[is_low] < LEFT).all()
    is_seen = ORANGE["circumference"].between(LEFT, RIGHT, "neither")
    assert_allclose(fit.residuals("quantile")[is_seen], fit.resid_pearson[is_seen])
    draws = fit.simulate(20, seed=1).to_numpy()
    assert (draws.min(), draws.max()) == (LEFT, RIGHT)
    assert "on the left" in str(fit.summary())
    assert [ax.get_ylabel() for ax in fit.plot_vpc(n_sim=40).axes] == ["circumference", "Share censored"]
    assert fit.plot_residuals().axes[1].get_ylabel() == "Quantile residual"


def test_a_value_of_minus_infinity_is_censored():
    data = ORANGE.assign(y=ORANGE["circumference"].where(ORANGE["circumference"] > LEFT, 0), lloq=LEFT)
    by_limit = nm.lme("censored(log(y), left = log(lloq)) ~ age + (1 | Tree)", data).fit()
    by_flag = nm.lme("Surv(log(pmax(y, lloq)), y > 0, type = 'left') ~ age + (1 | Tree)", data).fit()
    assert by_limit.llf == pytest.approx(by_flag.llf)


def test_the_observed_curvature_of_a_curve():
    model = nm.nlme(f"circumference ~ {CURVE}", ORANGE, random="xmid ~ 1 | Tree", start=[190, 700, 350])
    fit = model.fit("laplace", curvature="observed")

    def laplace(params):
        asym, xmid, scal, sd, sigma = params
        total = 0
        for _, tree in ORANGE.groupby("Tree", observed=True):

            def fall(u, tree=tree):
                age = tree["age"].to_numpy()
                y = tree["circumference"].to_numpy()
                z = (y - asym * special.expit((age - xmid - sd * u) / scal)) / sigma
                return (z @ z + u * u) / 2 + len(y) * np.log(sigma * np.sqrt(2 * np.pi))

            u = optimize.minimize_scalar(fall, tol=1e-10).x
            total -= fall(u) + np.log((fall(u + 1e-3) + fall(u - 1e-3) - 2 * fall(u)) / 1e-6) / 2
        return total

    assert fit.llf == pytest.approx(laplace(fit.params), abs=1e-5)
    for step in 0.01 * np.linalg.cholesky(fit.cov_params()).T:
        assert abs(laplace(fit.params + step) - laplace(fit.params - step)) < 1e-4


def test_a_written_density_with_effects_in_its_spread():
    sleep = nm.datasets.load("sleepstudy")
    named = nm.lme("Reaction ~ Days + (Days | Subject)", sleep, dispformula="~ (1 | Subject)").fit()
    written = nm.nlme(
        "Reaction ~ loglik(-((Reaction - a - b * Days) / exp(s))^2 / 2 - s - log(2 * pi) / 2)",
        sleep,
        random="pdBlocked(list(a + b ~ 1, s ~ 1))",
        groups="Subject",
    ).fit()
    assert written.llf == pytest.approx(named.llf, abs=1e-5)
    assert_allclose(written.bse, named.bse, rtol=2e-3)


def test_a_nonlinear_predictor_needs_no_start():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 8), "dose": np.tile([0, 1, 2, 4, 8, 16, 32, 64], 60)})
    eta = rng.normal(0, 0.4, 60)[data["id"]] + 2 * data["dose"] / (5 + data["dose"])
    data["count"] = rng.poisson(np.exp(0.5 + eta)) * (rng.random(len(data)) > 0.25)
    data["grade"] = np.digitize(eta + rng.logistic(size=len(data)), [0, 1, 2.5])
    curve = "e0 + emax * dose / (exp(l50) + dose)"
    inflated = nm.nlme(f"count ~ {curve}", data, random="e0 ~ 1 | id", family="poisson", ziformula="~ 1").fit()
    ordinal = nm.nlme(f"grade ~ {curve}", data, fixed="emax + l50 ~ 1", random="e0 ~ 1 | id", family="cumulative").fit()
    for fit, truth in ((inflated, [0.5, 2, np.log(5), -np.log(3), 0.4]), (ordinal, [2, np.log(5), 0, 1, 2.5, 0.4])):
        assert fit.converged
        assert (np.abs(fit.params - truth) < 3 * fit.bse).all()


def test_long_form_is_wide_form_with_independent_errors():
    wide = nm.datasets.load("pbcseq").query("id <= 40")
    long = wide.melt(["id", "day"], ["bili", "albumin", "protime"], "DVID", "DV")
    right = " ~ day + (1 | id)"
    expected = nm.lme(["bili" + right, "albumin" + right], wide, resid_cov="diagonal").fit()
    fit = nm.lme(['DV[DVID == "bili"]' + right, 'DV[DVID == "albumin"]' + right], long, missing="raise").fit()
    assert fit.llf == pytest.approx(expected.llf)
    assert_allclose(fit.params, expected.params, rtol=1e-4)


def test_a_joint_model_of_a_marker_and_death(tmp_path):
    visits = nm.datasets.load("pbcseq").assign(year=lambda d: d["day"] / 365.25)
    ends = visits.drop_duplicates("id").assign(year=lambda d: d["futime"] / 365.25, bili=np.nan)
    data = pd.concat([visits.assign(kind=1), ends.assign(kind=2)], ignore_index=True)
    formulas = ["log(bili)[kind == 1] ~ a + b * year", "Surv(year, status == 2)[kind == 2] ~ g + ga * a + gb * b"]
    fit = nm.nlme(formulas, data, random="a + b ~ 1 | id", family=[None, "weibull"]).fit("agq", n_points=9, maxiter=30)
    assert fit.converged
    nodes, masses = special.roots_hermitenorm(20)
    grid = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    log_masses = np.log(np.outer(masses, masses).ravel() / (2 * np.pi))
    subjects = [
        (
            np.column_stack([np.ones(len(d)), d["year"]]),
            np.log(d["bili"].to_numpy()),
            d["futime"].iloc[0] / 365.25,
            d["status"].iloc[0] == 2,
        )
        for _, d in visits.groupby("id", observed=True)
    ]

    def llf(params):
        """The marker's own normal density, times the lifetime's averaged over the effects given the marker."""
        a, b, g, ga, gb, sd_a, sd_b, cor, sigma, scale = params
        d = np.outer([sd_a, sd_b], [sd_a, sd_b]) * [[1, cor], [cor, 1]]
        total = 0
        for z, y, time, has_died in subjects:
            v = z @ d @ z.T + sigma**2 * np.eye(len(y))
            residual = y - z @ [a, b]
            gain = np.linalg.solve(v, z @ d).T
            effects = (gain @ residual + [a, b])[:, None] + np.linalg.cholesky(d - gain @ z @ d) @ grid
            w = (np.log(time) - g - np.array([ga, gb]) @ effects) / scale
            total += np.log(np.exp(has_died * (w - np.log(scale * time)) - np.exp(w) + log_masses).sum())
            total -= (np.linalg.slogdet(2 * np.pi * v)[1] + residual @ np.linalg.solve(v, residual)) / 2
        return total

    assert fit.llf == pytest.approx(llf(fit.params), abs=5e-3)
    step = 0.05 * fit.cov_params()["gb"] / fit.bse["gb"]
    ahead = llf(fit.params + step)
    behind = llf(fit.params - step)
    assert abs(ahead - behind) < 1e-3
    assert (2 * llf(fit.params) - ahead - behind) / 0.05**2 == pytest.approx(1, abs=0.02)
    fit.save(tmp_path / "joint.zip")
    assert_allclose(nm.load(tmp_path / "joint.zip").predict(), fit.predict())


def lifetimes():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"id": np.repeat(np.arange(15), 3), "t": np.tile([0.0, 1.0, 2.0], 15)})
    return data.assign(y=np.exp(np.exp(rng.normal(0, 0.5, 15)[data.id] - 0.4 * data.t)) * rng.weibull(2, 45))


@pytest.mark.parametrize("curvature", [None, "observed"])
def test_laplace_leaves_out_the_curves_bend_unless_it_is_asked_for(curvature):
    data = lifetimes()
    model = nm.nlme("y ~ exp(a - k * t)", data, random="a ~ 1 | id", family="weibull", start={"a": 0, "k": 0.4})
    fit = model.fit("laplace", **({"curvature": curvature} if curvature else {}))
    a, k, sd, scale = fit.params
    expected = 0
    for _, rows in data.groupby("id"):
        y, t = rows["y"].to_numpy(), rows["t"].to_numpy()

        def misfit(u, y=y, t=t):
            law = stats.weibull_min(1 / scale, scale=np.exp(np.exp(a + sd * u - k * t)))
            return u**2 / 2 - law.logpdf(y).sum()

        mode = optimize.minimize_scalar(misfit, (-0.1, 0.1), tol=1e-12)
        eta = np.exp(a + sd * mode.x - k * t)
        hazard = np.exp((np.log(y) - eta) / scale)
        bend = (1 - hazard) / scale * eta * sd**2 if curvature else 0
        expected -= mode.fun + np.log(1 + np.sum(hazard * (eta * sd / scale) ** 2 + bend)) / 2
    assert fit.converged
    assert fit.llf == pytest.approx(expected, abs=1e-5)


def test_a_mode_that_is_about_to_split_draws_no_fit_to_itself():
    """There the density's whole Hessian is singular, and a rule that is scaled by it rises without limit."""
    case = cases.PLAIN | {"curve": "dosing", "random": "by", "family": "hurdle", "hold": "fixed"}
    model, _, hold = cases.build(case, 176)
    fine = model.fit("agq", hold=hold)
    for fit in (model.fit("laplace", hold=hold), model.fit("agq", n_points=5, hold=hold)):
        assert fit.converged
        assert fit.llf == pytest.approx(fine.llf, abs=1)


def test_a_density_that_is_not_concave_keeps_its_whole_hessian():
    """Along the curve's tangent alone, the zeros of a mixture would give it poles at ordinary modes."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(range(40), 4), "t": np.tile([0.5, 1, 3, 8], 40)})
    half = np.exp(0.5 + 1.2 * rng.normal(size=(40, 2))[data.id, 0])
    data["y"] = rng.poisson(np.exp(3 * data.t / (half + data.t))) * (rng.random(160) > 0.35)
    options = {"family": "poisson", "ziformula": "~ 1", "random": "l ~ 1 | id", "start": {"e": 2.5, "l": 0.4}}
    model = nm.nlme("y ~ e * t / (exp(l) + t)", data, **options)
    fit = model.fit()
    assert fit.converged
    assert fit.llf == pytest.approx(model.fit(curvature="observed").llf, abs=1e-6)
