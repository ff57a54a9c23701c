"""The likelihood of skewed random effects and its gradient, against dense sums, SciPy and differences."""

import numpy as np
import pytest
import skew_cases as cases
from scipy import integrate, stats

import nlmixed as nm
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.skewed import effect_moments

DECAY = "y ~ a * exp(-exp(lk) * t)"
LINE, LINE_CELL = cases.grid(np.linspace(-12, 25, 1851))

# The options, the effects' weight, the errors' weight, and whether they are one.
TAILS = {
    "normal": ({"dist": "skew-normal"}, None, None, False),
    "shared t": ({"dist": "skew-t(5)"}, ("t", 5), None, True),
    "shared slash": ({"dist": "skew-slash(2)"}, ("slash", 2), None, True),
    "t effects": ({"re_dist": "skew-t(5)"}, ("t", 5), None, False),
    "slash effects": ({"re_dist": "skew-slash(2)"}, ("slash", 2), None, False),
    "t errors": ({"re_dist": "skew-normal", "resid_dist": "t(4)"}, None, ("t", 4), False),
    "two t": ({"re_dist": "skew-t(5)", "resid_dist": "t(4)"}, ("t", 5), ("t", 4), False),
    "t and slash": ({"re_dist": "skew-t(5)", "resid_dist": "slash(2)"}, ("t", 5), ("slash", 2), False),
}


def laws(name):
    _, effects, errors, is_shared = TAILS[name]
    return effects and cases.weights(*effects), errors and cases.weights(*errors), is_shared


def decay_model(data, **options):
    return nm.nlme(DECAY, data, random="lk ~ 1 | id", start={"a": 10, "lk": -0.7}, **options)


def named(model, values, skewness):
    """The held tail parameters lie between the two."""
    names = [name for name in model.param_names if not name.endswith(".df")]
    return dict(zip(names, [*values, *np.atleast_1d(skewness)], strict=True))


def test_one_row_a_subject_is_scipys_skew_normal():
    data = cases.growth(40).query("t == 0")
    model = nm.lme("y ~ 1", data, random="~ 1 | id", dist="skew-normal", sigma=0.5)
    (delta,), rest = cases.parts(1.4, 1, -0.9)
    symmetric = np.sqrt(rest[0, 0] + 0.25)
    law = stats.skewnorm(delta / symmetric, 5 - delta * np.sqrt(2 / np.pi), np.hypot(delta, symmetric))
    assert np.allclose(model.loglikeobs([5, 1.4, 0.5, -0.9]), law.logpdf(data.y), atol=1e-9, rtol=0)
    own = stats.skewnorm(delta / np.sqrt(rest[0, 0]), scale=np.sqrt(delta**2 + rest[0, 0]))
    assert np.allclose(own.stats("vs"), [1.4**2, -0.9])


@pytest.mark.parametrize("name", TAILS)
def test_a_linear_model_against_dense_sums(name):
    data = cases.growth(6, visits=3)
    model = nm.lme("y ~ t", data, random="~ 1 | id", **TAILS[name][0])
    params = named(model, [5, 1, 1.3, 0.9], 0.8)
    joints = [
        cases.joint_on_grid(rows.y.values, 5 + rows.t.values + LINE, 0.9, LINE, *cases.parts(1.3, 1, 0.8), *laws(name))
        for _, rows in data.groupby("id")
    ]
    masses = np.sum(joints, axis=1)
    assert np.allclose(model.loglikeobs(params), np.log(masses * LINE_CELL), atol=1e-4, rtol=0)

    compiled = model._compiled
    found = effect_moments(compiled, compiled.space.read(params), np.zeros(6))
    means = joints @ LINE[:, 0] / masses
    assert np.allclose(1.3 * found.mean, means, atol=2e-3, rtol=0)
    assert np.allclose(1.3**2 * found.covariance.ravel(), joints @ LINE[:, 0] ** 2 / masses - means**2, rtol=0.02)


@pytest.mark.parametrize("name", ["normal", "shared t", "shared slash", "t effects"])
def test_a_curve_against_dense_sums(name):
    data = cases.decay(6)
    model = decay_model(data, **TAILS[name][0])
    params = named(model, [10, -0.7, 0.5, 0.6], -0.7)
    b, cell = cases.grid(np.linspace(-6, 4, 1001))
    expected = []
    for _, rows in data.groupby("id"):
        means = 10 * np.exp(-np.exp(b - 0.7) * rows.t.values)
        joint = cases.joint_on_grid(rows.y.values, means, 0.6, b, *cases.parts(0.5, 1, -0.7), *laws(name))
        expected.append(np.log(joint.sum() * cell))
    assert np.allclose(model.loglikeobs(params), expected, atol=1e-3, rtol=0)
    assert np.allclose(model.loglikeobs(params, n_draws=4000, seed=1), expected, atol=0.01, rtol=0)


def test_two_effects_of_counts_against_dense_sums():
    data = cases.counts(5)
    model = nm.glmm("y ~ t + (t | id)", data, family="poisson", re_dist="skew-normal")
    b, cell = cases.grid(np.linspace(-3, 4, 141), np.linspace(-1.2, 1.2, 121))
    prior = cases.effect_density(b, *cases.parts([0.7, 0.2], -0.3, [0.6, -0.2]))
    expected = []
    for _, rows in data.groupby("id"):
        rates = np.exp(1.5 + b[:, :1] + (0.1 + b[:, 1:]) * rows.t.values)
        expected.append(np.log(stats.poisson.pmf(rows.y.values, rates).prod(axis=1) @ prior * cell))
    assert np.allclose(model.loglikeobs([1.5, 0.1, 0.7, 0.2, -0.3, 0.6, -0.2]), expected, atol=1e-4, rtol=0)


def test_an_infinite_skewness_is_a_half_normal_effect():
    data = cases.decay(5)
    half = np.linspace(0, 7, 7001)[:, None]
    b = 0.5 * (half - np.sqrt(2 / np.pi)) / np.sqrt(cases.HALF_VARIANCE)
    expected = []
    for _, rows in data.groupby("id"):
        given = stats.norm.pdf(rows.y.values, 10 * np.exp(-np.exp(b - 0.7) * rows.t.values), 0.6).prod(axis=1)
        expected.append(np.log(integrate.trapezoid(given * stats.halfnorm.pdf(half[:, 0]), half[:, 0])))
    found = decay_model(data, dist="skew-normal").loglikeobs(
        [10, -0.7, 0.5, 0.6, stats.halfnorm.stats(moments="s") - 1e-12]
    )
    assert np.allclose(found, expected, atol=1e-3, rtol=0)


def test_inner_groups_and_serial_errors_against_a_dense_covariance():
    data = cases.growth(4, visits=6).assign(part=lambda d: d.t // 3)
    model = nm.lme("y ~ t", data, random="list(id = ~ t, part = ~ 1)", correlation="corAR1()", dist="skew-normal")
    delta, rest = cases.parts([1.5, 0.5], 0.3, [0.5, -0.02])
    z = np.column_stack([np.ones(6), np.arange(6.0)])
    within = 0.4**2 + 0.7**2 * 0.3 ** np.abs(np.arange(3)[:, None] - np.arange(3))
    given_half = stats.multivariate_normal(cov=z @ rest @ z.T + np.kron(np.eye(2), within))
    half = np.linspace(0, 7, 3501)
    means = z @ [5, 1] + np.outer(half - np.sqrt(2 / np.pi), z @ delta)
    expected = [
        np.log(integrate.trapezoid(given_half.pdf(rows.y.values - means) * stats.halfnorm.pdf(half), half))
        for _, rows in data.groupby("id")
    ]
    assert np.allclose(model.loglikeobs([5, 1, 1.5, 0.5, 0.3, 0.4, 0.7, 0.3, 0.5, -0.02]), expected, atol=1e-5, rtol=0)


def two_effects(**options):
    return nm.nlme(DECAY, cases.decay(4), random="a + lk ~ 1 | id", start={"a": 10, "lk": -0.7}, **options)


GRADIENTS = {
    "closed form": lambda: nm.lme("y ~ t", cases.growth(4), random="~ t | id", dist="skew-normal"),
    "closed t": lambda: nm.lme("y ~ t", cases.growth(4), random="~ t | id", dist="skew-t", correlation="corAR1()"),
    "closed slash": lambda: nm.lme("y ~ t", cases.growth(4), random="pdCompSymm(~ t)", groups="id", dist="skew-slash"),
    "nested": lambda: nm.lme("y ~ t + (1 | id / part)", cases.growth(3).eval("part = t // 3"), dist="skew-t"),
    "curve": lambda: two_effects(dist="skew-normal", weights="varPower()"),
    "curve, shared t": lambda: two_effects(dist="skew-t"),
    "curve, two weights": lambda: decay_model(cases.decay(3), re_dist="skew-slash", resid_dist="t"),
    "family": lambda: nm.glmm("y ~ t + (t | id)", cases.counts(4), family="nbinom1", re_dist="skew-t"),
}


@pytest.mark.parametrize("rule", ["laplace", "grid", "draws"])
@pytest.mark.parametrize("name", GRADIENTS)
def test_the_gradient_is_that_of_the_rule(name, rule):
    model = GRADIENTS[name]()._compiled
    space = model.space
    rng = np.random.default_rng(1)
    x = space.default()
    x[:2] = {"y ~ t": [5, 1], DECAY: [10, -0.7]}.get(model.spec.formula, [1.5, 0.1])
    x[space.theta] = rng.uniform(0.2, 0.6, len(x[space.theta]))
    x[space.skew.where] = [0.5, -0.3][: space.skew.size]
    joint = JointDensity(model, {})
    chosen = (
        marginal.importance_rule(model, 20, 0)
        if rule == "draws"
        else marginal.quadrature_rule(model, 1 + 2 * (rule == "grid"))
    )
    found = marginal.integral(joint, chosen, x, np.zeros(model.rows.n_effects), True, 1e-9)

    def deviance(x):
        return marginal.integral(joint, chosen, x, found.u, False, 1e-9).deviance

    differences = [(deviance(x + h) - deviance(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    assert np.allclose(found.score, differences, rtol=1e-4, atol=1e-3)
