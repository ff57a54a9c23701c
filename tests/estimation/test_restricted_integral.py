"""REML by quadrature and by SAEM, against the linear model's closed form and against sums over dense grids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import nlmixed as nm
from nlmixed.datasets import load
from nlmixed.errors import ModelError, UnsupportedError

QUICK = {"seed": 1, "n_iter": (10, 10), "n_draws": 100}
TIMES = np.array([0.5, 1, 2, 4])


@pytest.mark.parametrize(
    "formula, data, options, method, arguments",
    [
        ("Reaction ~ Days + (Days | Subject)", load("sleepstudy").iloc[7:], {}, "agq", {"n_points": 3}),
        ("Reaction ~ Days + (Days | Subject)", load("sleepstudy").iloc[7:], {}, "laplace", {"hold": {"Days": 9}}),
        ("yield ~ nitro + Variety", load("Oats").iloc[3:], {"random": "~ 1 | Block/Variety"}, "laplace", {}),
        ("follicles ~ Time", load("Ovary"), {"random": "~ 1 | Mare", "correlation": "corAR1()"}, "saem", QUICK),
        (
            "distance ~ age + (1 | Subject)",
            load("Orthodont"),
            {"weights": "varIdent(form = ~ 1 | Sex)"},
            "px-saem",
            QUICK,
        ),
    ],
)
def test_it_is_exact_for_a_linear_model(formula, data, options, method, arguments):
    model = nm.lme(formula, data, **options)
    fit = model.fit(method, reml=True, **arguments)
    exact = model.fit(hold=arguments.get("hold"), cov_type="observed")
    assert fit.converged and fit.reml and fit.likelihood == "exact"
    assert_allclose([fit.llf, fit.aic, fit.bic], [exact.llf, exact.aic, exact.bic], atol=1e-5)
    assert_allclose(((fit.params - exact.params) / exact.bse).dropna(), 0, atol=3e-3)
    assert_allclose(fit.bse, exact.bse, rtol=3e-3)
    assert_allclose(fit.llfobs, exact.llfobs, atol=5e-3)
    assert_allclose(fit.df_fe, exact.with_inference(df="satterthwaite").df_fe, rtol=5e-3)
    assert "fitted by REML" in str(fit.summary())


def test_it_leaves_a_boundary_on_which_maximum_likelihood_ends():
    errors = np.tile([-1.0, 0, 1], 4)
    data = pd.DataFrame({"g": np.repeat(range(4), 3), "y": np.repeat([-0.55, 0.55, -0.55, 0.55], 3) + errors})
    model = nm.lme("y ~ 1 + (1 | g)", data)
    assert model.fit("laplace").boundary
    assert_allclose(model.fit("laplace", reml=True).params.iloc[1:], [np.sqrt(0.55**2 * 4 / 3 - 1 / 3), 1], rtol=1e-3)


def decays():
    rng = np.random.default_rng(4)
    y = 5 * np.exp(-np.exp(rng.normal(-0.7, 0.5, (8, 1))) * TIMES) + rng.normal(0, 0.3, (8, 4))
    data = pd.DataFrame({"id": np.repeat(range(8), 4), "t": np.tile(TIMES, 8), "y": y.ravel()})
    return y, nm.nlme("y ~ a * exp(-exp(k) * t)", data, random="k ~ 1 | id", start={"a": 4, "k": -0.5})


def log_likelihood(y, a, k, sd, sigma):
    """By the trapezoid rule in each subject's own rate."""
    rates, step = np.linspace(-4, 2.5, 261, retstep=True)
    squares = np.square(y[:, None] - a * np.exp(-np.exp(rates)[:, None] * TIMES)).sum(axis=2)
    terms = -squares / (2 * sigma**2) - 2 * np.log(2 * np.pi * sigma**2) - ((rates - k) / sd) ** 2 / 2
    return np.log(np.exp(terms).sum(axis=1) * step / np.sqrt(2 * np.pi * sd**2)).sum()


def restricted(y, sd, sigma, n_points=1):
    """With Gauss-Hermite quadrature in the fixed effects. Also gives their best values."""
    beta = optimize.minimize(lambda beta: -log_likelihood(y, *beta, sd, sigma), [5, -0.7], tol=1e-6).x
    root = np.linalg.cholesky(np.linalg.inv(-approx_hess(beta, lambda beta: log_likelihood(y, *beta, sd, sigma))))
    nodes, weights = special.roots_hermitenorm(n_points)
    weights = weights * np.exp(nodes**2 / 2)
    values = [[np.exp(log_likelihood(y, *(beta + root @ [e, f]), sd, sigma)) for e in nodes] for f in nodes]
    return np.log(weights @ values @ weights * np.linalg.det(root)), beta


def newton_step(function, values):
    steps = 0.01 * np.diag(values)
    slopes = [(function(values + h) - function(values - h)) / (2 * h.sum()) for h in steps]
    covariance = np.linalg.inv(-approx_hess(values, function, epsilon=0.01 * values))
    return covariance @ slopes, np.sqrt(covariance.diagonal())


def test_a_curve_against_dense_sums():
    y, model = decays()
    fit, ml = model.fit("agq", reml=True), model.fit("agq")
    variances = fit.params.to_numpy()[2:]
    llf, beta = restricted(y, *variances)
    assert_allclose(fit.llf, llf, atol=1e-4)
    assert_allclose(fit.fe_params, beta, atol=1e-4)
    step, errors = newton_step(lambda values: restricted(y, *values)[0], variances)
    assert_allclose(step / errors, 0, atol=3e-3)
    assert_allclose(fit.bse[2:], errors, rtol=5e-3)

    # Laplace's method in the fixed effects leaves little of the way from the ML estimates to the whole integral's.
    step, _ = newton_step(lambda values: restricted(y, *values, 7)[0], variances)
    assert np.all(np.abs(step) < 0.1 * (variances - ml.params[2:]))
    assert_allclose(fit.llf, restricted(y, *variances, 7)[0], atol=0.02)

    drawn = model.fit("saem", reml=True, seed=2, n_iter=(10, 10), n_draws=240)
    assert drawn.converged and drawn.reml and abs(drawn.llf - llf) < 4 * drawn.llf_error
    assert_allclose((drawn.params - fit.params) / fit.bse, 0, atol=0.03)


def test_saem_by_itself_finds_the_restricted_maximum():
    model = nm.lme("travel ~ 1 + (1 | Rail)", load("Rail"))
    fit = model.fit("saem", reml=True, seed=1, refine=False, n_iter=(10, 150), n_draws=20)
    assert fit.converged and fit.n_iter == 160
    assert_allclose(fit.params.iloc[1], 24.805, rtol=0.03)  # nlme's; its ML estimate is 22.62


def test_laplaces_error_is_that_of_the_integral_over_the_random_effects():
    model = decays()[1]
    fit = model.fit("laplace", reml=True)
    assert_allclose(
        fit.llf_error, abs(model.loglike(fit.params) - model.loglike(fit.params, method="laplace")), atol=1e-4
    )


def herds(terms="factor(period) + (1 | herd)"):
    data = load("cbpp").assign(row=range(56))
    return nm.glmm(f"cbind(incidence, size - incidence) ~ {terms}", data, family="binomial")


def test_fits_compare_as_other_reml_fits_do(tmp_path):
    small = herds().fit(reml=True)
    large = herds("factor(period) + (1 | herd/row)").fit(reml=True)
    assert_allclose(nm.anova(small, large)["statistic"].iloc[1], 2 * (large.llf - small.llf))
    assert_allclose(small.bic, 5 * np.log(56 - 4) - 2 * small.llf)
    with pytest.raises(ModelError, match="different fixed effects"):
        nm.anova(herds("1 + (1 | herd)").fit(reml=True), small)
    with pytest.raises(ModelError, match="restricted likelihood"):
        nm.anova(herds().fit(), large)
    small.save(tmp_path / "fit.zip")
    assert str(nm.load(tmp_path / "fit.zip").summary()) == str(small.summary())


def test_a_profile_is_restricted_for_a_variance_and_not_for_a_fixed_effect():
    model = nm.lme("travel ~ 1 + (1 | Rail)", load("Rail"))
    names = model.param_names[:2]
    found, exact = (model.fit(method, reml=True).profile(names).conf_int() for method in ("laplace", "newton"))
    assert_allclose(found, exact, rtol=1e-3)


def test_heavy_tails_against_the_closed_form():
    data = load("Rail").sort_values("Rail")
    y = data.travel.to_numpy().reshape(6, 3)
    fit = nm.lme("travel ~ 1 + (1 | Rail)", data, dist="t(5)").fit("laplace", reml=True)

    def restricted_t(values):
        def at(mean):
            return (
                stats.multivariate_t(np.repeat(mean, 3), values[0] ** 2 + values[1] ** 2 * np.eye(3), 5).logpdf(y).sum()
            )

        best = optimize.minimize_scalar(lambda mean: -at(mean), (60, 70)).x
        return at(best) - np.log((2 * at(best) - at(best + 0.01) - at(best - 0.01)) / 1e-4 / (2 * np.pi)) / 2

    variances = fit.params.to_numpy()[1:3]
    assert_allclose(fit.llf, restricted_t(variances), atol=1e-3)
    step, errors = newton_step(restricted_t, variances)
    assert_allclose(step / errors, 0, atol=3e-3)


def test_the_default_stays_maximum_likelihood():
    model = nm.lme("travel ~ 1 + (1 | Rail)", load("Rail"))
    assert not any(fit.reml for fit in (model.fit("agq"), model.fit("laplace"), model.fit("saem", **QUICK)))


def test_separated_data_have_no_restricted_likelihood():
    data = pd.DataFrame({"g": np.repeat(range(10), 6), "x": np.tile([0, 0, 0, 1, 1, 1], 10)})
    data["y"] = np.where(data.x == 1, 1, np.random.default_rng(0).integers(0, 2, 60))
    with pytest.warns(nm.SeparationWarning):
        fit = nm.glmm("y ~ x + (1 | g)", data, family="binomial").fit(reml=True)
    assert not fit.converged and np.isnan(fit.llf)


def test_refusals_name_the_ways_out():
    with pytest.raises(UnsupportedError, match="choose from laplace, agq, saem, px-saem"):
        herds().fit("mcem", reml=True)
    with pytest.raises(UnsupportedError, match="crossed"):
        herds("1 + (1 | herd) + (1 | period)").fit(reml=True)
    with pytest.raises(UnsupportedError, match="dispformula"):
        nm.glmm("count ~ 1 + (1 | site)", load("Salamanders"), family="nbinom2", dispformula="~ mined").fit(reml=True)
    with pytest.raises(UnsupportedError, match="skewed random effects. Leave `reml` out, or choose from laplace, agq"):
        nm.lme("travel ~ 1 + (1 | Rail)", load("Rail"), dist="skew-normal").fit("saem", reml=True)


def test_binary_responses_get_a_caution():
    binary = nm.glmm("y ~ trt + (1 | ID)", load("bacteria"), family="binomial")
    assert "too large" in " ".join(binary.fit(reml=True).notes)
    assert "too large" not in " ".join(herds().fit(reml=True).notes)
