"""The kernels that integrate over the random effects, against NumPy and SciPy."""

import numpy as np
import pytest
from nlmixed._kernels.mixtures import Kind, mixture_density
from scipy import integrate, optimize, special, stats

import nlmixed as nm
from nlmixed._kernels import e_steps
from nlmixed._kernels.streams import stream_states
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.modes import find_modes

THEOPH = nm.datasets.load("Theoph120")
CURVE = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
PK = {"fixed": "lKe + lKa + lCl ~ 1", "groups": "Subject"}
PK_VALUES = {"lKe": -2.45, "lKa": 0.45, "lCl": -3.2}
WEIGHTS = {
    "t(4)": lambda w: stats.gamma.pdf(w, 2, scale=0.5),
    "slash(1.5)": lambda w: stats.beta.pdf(w, 1.5, 1),
}


def point(model, values):
    """x at these fixed effects, with the rest at ordinary values."""
    space = model.space
    x = space.default() + np.random.default_rng(0).uniform(0.2, 0.4, space.size)
    x[: space.n_fixed] = [values.get(name, 0.05) for name in space.names[: space.n_fixed]]
    return space.impose(x, space.held)


@pytest.mark.parametrize("n", [1, 7, 200])
@pytest.mark.parametrize("distance", [0.0, 3.0, 40.0, 900.0])
def test_mixtures_against_integration_over_the_weight(n, distance):
    for description, density, top in [
        ((Kind.STUDENT, 4.0, 0.0), WEIGHTS["t(4)"], 200),
        ((Kind.SLASH, 1.5, 0.0), WEIGHTS["slash(1.5)"], 1),
    ]:
        w = np.exp(np.linspace(-25, np.log(top), 200_001))
        logs = (n / 2 + 1) * np.log(w) - w * distance / 2 + np.log(density(w))
        mass, mean = (integrate.simpson(np.exp(logs - logs.max()) * w**k, x=np.log(w)) for k in (0, 1))
        expected = -2 * (np.log(mass) + logs.max()), mean / mass
        np.testing.assert_allclose(mixture_density(description, distance, n), expected, rtol=1e-7, atol=1e-7)
    logs = np.array([np.log(0.1) + n / 2 * np.log(0.2) - 0.1 * distance, np.log(0.9) - distance / 2])
    expected = -2 * special.logsumexp(logs), special.softmax(logs) @ [0.2, 1]
    np.testing.assert_allclose(mixture_density((Kind.CONTAMINATED, 0.1, 0.2), distance, n), expected, atol=1e-10)


def curve(rows, lka, lcl):
    ke, ka, cl = np.exp(-2.45), np.exp(lka)[..., None], np.exp(lcl)[..., None]
    t = rows.Time.to_numpy()
    return rows.Dose.to_numpy() * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def log_mixture(name, distance, n):
    """The log density of n standardised numbers with this squared length."""
    if name == "normal":
        return -distance / 2 - n / 2 * np.log(2 * np.pi)
    if name == "t(4)":
        return stats.multivariate_t(np.zeros(n), df=4).logpdf(np.zeros(n)) - (4 + n) / 2 * np.log1p(distance / 4)
    shape, half = 1.5 + n / 2, np.maximum(distance, 1e-12) / 2
    partial = special.gammaln(shape) + np.log(special.gammainc(shape, half)) - shape * np.log(half)
    return np.log(1.5) + partial - n / 2 * np.log(2 * np.pi)


def grid_posterior(rows, tails, power, lka=0.45):
    """The joint log density of one subject over a fine grid of (lKa, lCl) effects, with sds 0.6, 0.2 and 0.7."""
    first, second = np.meshgrid(np.linspace(-9, 9, 361), np.linspace(-9, 9, 361))
    mean = curve(rows, lka + 0.6 * first, -3.2 + 0.2 * second)
    sd = 0.7 * mean**power
    errors, effects = (((rows.conc.to_numpy() - mean) / sd) ** 2).sum(axis=-1), first**2 + second**2
    if "dist" in tails:
        logs = log_mixture(tails["dist"], errors + effects, len(rows) + 2)
    else:
        logs = log_mixture(tails.get("resid_dist", "normal"), errors, len(rows))
        logs += log_mixture(tails.get("re_dist", "normal"), effects, 2)
    return first, second, logs - np.log(sd).sum(axis=-1) + 2 * np.log(0.05)


def two_effects(tails, power=0.0):
    options = {"random": "pdDiag(lKa + lCl ~ 1)", "weights": f"varPower(fixed = {power})" if power else None}
    data = THEOPH[THEOPH.Subject.astype(int) <= 3].astype({"Subject": int})
    model = nm.nlme(CURVE, data, **PK, **options, **tails)._compiled
    x = point(model, PK_VALUES)
    x[3:6] = 0.6, 0.2, np.log(0.7)
    return model, x, [rows for _, rows in data.groupby("Subject")]


TAILS = [{}, {"dist": "t(4)"}, {"dist": "slash(1.5)"}, {"resid_dist": "t(4)", "re_dist": "slash(1.5)"}]


@pytest.mark.parametrize(("tails", "power"), [*((tails, 0.0) for tails in TAILS), ({}, 0.3)])
def test_rules_against_a_fine_grid(tails, power):
    model, x, subjects = two_effects(tails, power)
    expected = [special.logsumexp(grid_posterior(rows, tails, power)[2]) for rows in subjects]
    u = np.zeros(model.rows.n_effects)
    np.testing.assert_allclose(marginal.marginal_log_likelihood(model, x, u, n_points=60)[0], expected, atol=1e-3)
    found, errors = marginal.marginal_log_likelihood(model, x, u, n_draws=20_000, seed=1)
    assert np.all(np.abs(found - expected) < 4 * errors) and errors.max() < 0.02


def test_the_monte_carlo_error_is_the_scatter_over_seeds():
    model, x, _ = two_effects(TAILS[3])
    u = np.zeros(model.rows.n_effects)
    found, errors = np.array(
        [marginal.marginal_log_likelihood(model, x, u, n_draws=400, seed=k) for k in range(200)]
    ).T.swapaxes(0, 1)
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=1)), found.std(axis=1), rtol=0.2)


def test_laplace_counts_a_variance_that_depends_on_the_effects():
    model, x, subjects = two_effects({}, 0.3)

    def laplace(rows):
        def mean(u):
            return curve(rows, 0.45 + 0.6 * u[0], -3.2 + 0.2 * u[1])

        def value(u):
            return u @ u - 2 * stats.norm.logpdf(rows.conc, mean(u), 0.7 * mean(u) ** 0.3).sum()

        mode = optimize.minimize(value, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x
        slopes = np.array([mean(mode + h) - mean(mode - h) for h in 1e-6 * np.eye(2)]) / 2e-6
        information = (0.7 * mean(mode) ** 0.3) ** -2 + 2 * (0.3 / mean(mode)) ** 2
        return -(value(mode) + np.linalg.slogdet(np.eye(2) + slopes * information @ slopes.T)[1]) / 2, mode

    expected, modes = zip(*map(laplace, subjects), strict=True)
    u = np.zeros(model.rows.n_effects)
    np.testing.assert_allclose(marginal.marginal_log_likelihood(model, x, u, "laplace")[0], expected, atol=1e-6)
    found = find_modes(JointDensity(model, {}).at(x), model.rows, u, 1e-8)
    np.testing.assert_allclose(found.u, np.ravel(modes), atol=1e-6)


def two_outcomes():
    data = THEOPH.assign(other=np.sqrt(THEOPH.conc + 1) + np.random.default_rng(1).normal(0, 0.2, len(THEOPH)))
    return data.assign(other=data.other.mask(data.index % 4 == 1), heavy=data.Wt > 70)


PIXEL = nm.datasets.load("Pixel").assign(
    y=lambda d: (d.pixel - 1080) / 20, count=lambda d: (d.pixel // 10 - 102).round()
)
PHENOBARB = nm.datasets.load("Phenobarb").query("Subject.astype('int') <= 8")
MODELS = {
    "correlated": lambda: nm.nlme(
        CURVE, THEOPH, **PK, random="lKa + lCl ~ 1", weights="varPower()", correlation="AR1", time="Time", dist="t"
    ),
    "separate tails": lambda: nm.nlme(
        CURVE,
        THEOPH,
        **PK,
        random="pdCompSymm(lKa + lCl ~ 1)",
        correlation="DEC",
        time="Time",
        resid_dist="slash",
        re_dist="contaminated",
    ),
    "outcomes": lambda: nm.nlme(
        [CURVE, "other ~ a * exp(lKa - 0.1 * Time)"],
        two_outcomes(),
        groups="Subject",
        fixed="lKe + lKa + lCl + a ~ 1",
        random="pdDiag(lKa + a ~ 1, by = heavy)",
        correlation="AR1",
        time="Time",
    ),
    "nested": lambda: nm.nlme(
        "y ~ a + exp(b) * day / 10",
        PIXEL,
        fixed="a + b ~ 1",
        random="list(Dog = a + b ~ 1, Side = b ~ 1)",
        dist="slash",
    ),
    "nested counts": lambda: nm.glmm("count ~ day + (1 | Dog/Side)", PIXEL, family="negative.binomial", re_dist="t"),
    "probit": lambda: nm.glmm("y ~ week + (1 | ID)", nm.datasets.load("bacteria"), family='binomial(link = "probit")'),
    "gamma": lambda: nm.glmm("conc ~ Time + (1 | Subject)", THEOPH, family='Gamma(link = "log")'),
    "doses": lambda: nm.nlme(
        "conc ~ phenoModel(Subject, time, dose, lCl, lV) / 6", PHENOBARB, random="lCl + lV ~ 1 | Subject"
    ),
    "no effects": lambda: nm.gnls(CURVE, THEOPH, groups="Subject", dist="t"),
}


@pytest.mark.parametrize("name", MODELS)
def test_scores_against_differences(name):
    model = MODELS[name]()._compiled
    x, u = (
        point(model, PK_VALUES | {"a": 1.5} | ({"lCl": -6} if name == "doses" else {})),
        np.zeros(model.rows.n_effects),
    )
    joint = JointDensity(model, {})
    for rule in (
        marginal.quadrature_rule(model, 1),
        marginal.quadrature_rule(model, 3),
        marginal.importance_rule(model, 20, 1),
    ):
        found = marginal.integral(joint, rule, x, u, True)
        assert found.modes_converged
        up, down = (
            np.array(
                [marginal.integral(joint, rule, x + h, found.u, False, 1e-11).deviances for h in step * np.eye(len(x))]
            )
            for step in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(found.scores, (up - down).T / 2e-5, rtol=1e-5, atol=2e-5)


def draws(kind, model, x):
    """A weighted sample from one of the three E steps."""
    joint, n, size = JointDensity(model, {}), model.rows.grouping.n_subjects, model.rows.n_effects
    arguments, states, sample = (joint.at(x), joint.values), stream_states(n, 3), np.zeros((600, size, 16))
    if kind == "advance":
        scales = np.ones((size, 2))
        e_steps.advance(*arguments, 200, 0.2, states, scales, sample[:1], 0, n)
        for k in range(1, len(sample)):
            sample[k] = sample[k - 1]
            e_steps.advance(*arguments, 2, 0, states, scales, sample[k : k + 1], 0, n)
    elif kind == "metropolis":
        e_steps.metropolis(*arguments, states, np.zeros(size), sample, 0, n)
    else:
        log_weights = np.zeros((len(sample), n, 16))
        e_steps.envelope(*arguments, 0.3, states, np.zeros(size), sample, log_weights, 0, n)
        return sample, special.softmax(log_weights, axis=(0, 2))
    return sample, None


@pytest.mark.parametrize("kind", ["advance", "metropolis", "envelope"])
@pytest.mark.parametrize("tails", [TAILS[0], TAILS[2], TAILS[3]])
def test_draws_have_the_posteriors_moments(kind, tails):
    model, x, subjects = two_effects(tails)
    sample, weights = draws(kind, model, x)
    for i, rows in enumerate(subjects):
        *grids, logs = grid_posterior(rows, tails, 0.0)
        for e, grid in enumerate(grids):
            share = None if weights is None else weights[:, i]
            mean = np.sum(special.softmax(logs) * grid)
            sd = np.sum(special.softmax(logs) * (grid - mean) ** 2) ** 0.5
            assert np.average(sample[:, 2 * i + e], weights=share) == pytest.approx(mean, abs=0.1 * sd)
            assert np.average((sample[:, 2 * i + e] - mean) ** 2, weights=share) ** 0.5 == pytest.approx(sd, rel=0.1)


def test_the_expected_complete_score_is_the_marginal_one():
    model, x, _ = two_effects({"resid_dist": "contaminated(0.2, 0.3)", "re_dist": "t"})
    joint, n = JointDensity(model, model.space.held), model.rows.grouping.n_subjects
    exact = marginal.integral(joint, marginal.quadrature_rule(model, 40), x, np.zeros(2 * n), True)
    sample, _ = draws("advance", model, x)
    scores, weights, moments = np.zeros((n, len(x))), np.zeros((n, 2)), np.zeros((2 * n, 3))
    e_steps.expect(joint.at(x), joint.slopes, joint.places(x), sample, None, scores, weights, moments, 0, n)
    np.testing.assert_allclose(weights, exact.moments[:, :2], rtol=0.05)
    np.testing.assert_allclose(scores[:, [5, -1]], exact.scores[:, [5, -1]], rtol=0.1, atol=0.1)
    # For the first effect, d value / d log sd = 2 - 2 w u^2 with the curve's parameters held still.
    np.testing.assert_allclose(2 - 2 * moments[::2, 1], exact.scores[:, 3] * x[3], atol=0.1)
