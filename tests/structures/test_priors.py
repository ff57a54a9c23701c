"""The priors: their densities in the sampler's coordinates, against SciPy, and what is refused."""

import numpy as np
import pytest
from scipy import stats

import nlmixed as nm
from nlmixed import priors
from nlmixed.bayes.assignment import read_priors
from nlmixed.bayes.chart import Chart
from nlmixed.bayes.defaults import add_defaults
from nlmixed.formula.expression import evaluate

ORTHODONT = nm.datasets.load("Orthodont").assign(
    t=lambda d: (d.age - 11) / 3, second=lambda d: np.sin(np.arange(len(d))) + d.age, third=lambda d: np.cos(d.index)
)
pytestmark = pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")


def chart_of(model, given=None, hold=None):
    compiled, estimate = model._compiled, model.fit(reml=False, hold=hold)._estimate
    assignment = read_priors(compiled, given, estimate.held)
    add_defaults(assignment, compiled, estimate, estimate.held)
    return Chart(compiled, assignment, estimate.held, estimate.x)


def assert_density(chart, coordinates, log_density):
    """`log_density` is the wanted prior in `coordinates(reported values by name)`. The Jacobian is numerical."""

    def at(z):
        x = np.array([evaluate(node, lambda leaf: z[leaf.value]) for node in chart.x])
        return np.array(coordinates(dict(zip(chart.space.names, chart.space.natural(x), strict=True))))

    gaps, rng = [], np.random.default_rng(0)
    for _ in range(5):
        z = rng.uniform(0.55, 1, len(chart.start))
        jacobian = np.array([at(z + step) - at(z - step) for step in 1e-6 * np.eye(len(z))]) / 2e-6
        wanted = log_density(at(z)) + np.linalg.slogdet(jacobian)[1]
        gaps.append(evaluate(chart.log_prior, lambda leaf, z=z: z[leaf.value]) - wanted)
    assert np.ptp(gaps) < 1e-6


def symmetric(lower, q, offset=0):
    matrix = np.eye(q)
    matrix[np.tril_indices(q, offset)] = lower
    return np.tril(matrix) + np.tril(matrix, -1).T


def covariance_entries(values):
    """From the sds and then the correlations."""
    q = round((np.sqrt(8 * len(values) + 1) - 1) / 2)
    return (symmetric(values[q:], q, -1) * np.outer(values[:q], values[:q]))[np.tril_indices(q)]


SCALARS = [
    ("normal(1, 2)", stats.norm(1, 2)),
    ("student_t(4, 1, 2)", stats.t(4, 1, 2)),
    ("half_normal(2)", stats.halfnorm(0, 2)),
    ("half_t(3, 2)", stats.t(3, 0, 2)),
    ("uniform(0.5, 9)", stats.uniform(0.5, 8.5)),
    ("reciprocal_uniform", stats.betaprime(1, 1)),
    ("log_normal(0.3, 2)", stats.lognorm(2, scale=np.exp(0.3))),
    ("gamma(3, rate = 2)", stats.gamma(3, scale=0.5)),
    ("inverse_gamma(3, 2)", stats.invgamma(3, scale=2)),
    ("beta(2, 5)", stats.beta(2, 5)),
]


@pytest.mark.parametrize(("text", "law"), SCALARS)
def test_a_scalar_prior_is_on_the_value_that_its_key_names(text, law):
    model = nm.lme("distance ~ 1 + (1 | Subject)", ORTHODONT)
    chart = chart_of(model, dict.fromkeys(["Intercept", "var(Subject)", "sigma"], text))
    assert_density(chart, lambda v: np.array(list(v.values())) ** [1, 2, 1], lambda c: law.logpdf(c).sum())


def test_inverse_wishart_and_multivariate_normal():
    outcomes = [f"{name} ~ 1" for name in ("distance", "second", "third")]
    model = nm.gls(outcomes, ORTHODONT)
    scale = np.array([[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 3]])
    fixed = tuple(model.param_names[:3])
    chart = chart_of(
        model, {"cov(Residual)": priors.InverseWishart(5, scale), fixed: priors.MultivariateNormal([1, 2, 3], scale)}
    )
    assert_density(
        chart,
        lambda v: [*list(v.values())[:3], *covariance_entries(list(v.values())[3:])],
        lambda c: (
            stats.multivariate_normal([1, 2, 3], scale).logpdf(c[:3])
            + stats.invwishart(5, scale).logpdf(symmetric(c[3:], 3))
        ),
    )


def test_inverse_wishart_on_the_random_effects():
    model = nm.lme("distance ~ 1 + (t + I(t^2) | Subject)", ORTHODONT)
    chart = chart_of(model, {"cov(Subject)": "inverse_wishart(4, c(1, 2, 3))"}, {"Intercept": 24, "sigma": 1})
    assert_density(
        chart,
        lambda v: covariance_entries(list(v.values())[1:7]),
        lambda c: stats.invwishart(4, np.diag([1, 2, 3])).logpdf(symmetric(c, 3)),
    )


@pytest.mark.parametrize("held", [None, 4, 5, 8])
def test_lkj_is_a_power_of_the_determinant_with_any_correlation_held(held):
    model = nm.lme("distance ~ 1 + (t + I(t^2) + third | Subject)", ORTHODONT)
    names = model.param_names[1:11]
    hold = {"Intercept": 24, "sigma": 1} | ({names[held]: 0.2} if held else {})
    estimate = nm.lme("distance ~ 1 + (1 | Subject)", ORTHODONT).fit()
    compiled, places = model._compiled, model._compiled.space.read_held(hold)
    assignment = read_priors(compiled, {"cor(Subject)": "lkj(2.5)", "sd(Subject)": "gamma(2, 1)"}, places)
    x = compiled.space.read([estimate.params.iloc[0], 1, 1, 1, 1, *[0.1] * 6, 1])

    def log_density(free):
        values = np.insert(free, held, 0.2) if held else free
        return stats.gamma(2).logpdf(values[:4]).sum() + 1.5 * np.linalg.slogdet(symmetric(values[4:], 4, -1))[1]

    assert_density(
        Chart(compiled, assignment, places, x), lambda v: [v[n] for n in names if n not in hold], log_density
    )


@pytest.mark.parametrize("sd", ["uniform(0, 5)", "half_t(3, 1)", "gamma(2, 1)"])
def test_each_value_has_one_place_in_the_coordinates(sd):
    chart = chart_of(nm.lme("distance ~ 1 + (t | Subject)", ORTHODONT), {"sd(Subject)": sd})
    for k, start in enumerate(chart.start):
        z = np.tile(chart.start, (4000, 1))
        z[:, k] = start + np.linspace(-12, 12, len(z))
        log_prior, *x = (evaluate(node, lambda leaf, z=z: z[:, leaf.value]) for node in (chart.log_prior, *chart.x))
        steps = np.diff(chart.space.natural(np.column_stack(x)[np.isfinite(log_prior)]), axis=0)
        assert (steps > 0).all(axis=0).any()


def test_compound_symmetry():
    model = nm.lme("distance ~ 1", ORTHODONT, random="pdCompSymm(~ t + third)", groups="Subject")
    chart = chart_of(model, {"cor(Subject)": "lkj(3)", "sd(Subject)": "half_normal(1)"}, {"Intercept": 24, "sigma": 1})
    assert_density(
        chart,
        lambda v: list(v.values())[1:3],
        lambda c: stats.norm.logpdf(c[0]) + 2 * np.linalg.slogdet(symmetric([c[1]] * 3, 3, -1))[1],
    )


@pytest.mark.parametrize("given", [None, {"corDEC.phi": "beta(2, 3)"}])
def test_the_papers_forms_for_correlation_and_tails(given):
    """The visits are 2 apart. A given prior is on phi for one unit of time, and the default on that for two."""
    model = nm.gls("distance ~ 1", ORTHODONT, groups="Subject", correlation="DEC", time="age", dist="t")
    chart = chart_of(model, given, {"Intercept": 24, "sigma": 3})

    def coordinates(v):
        phi, damping = v["corDEC.phi"], v["corDEC.damping"]
        return phi if given else phi ** (2**damping), 1 / (1 + damping), 1 / (1 + v["dist.df"])

    assert_density(chart, coordinates, lambda c: stats.beta(2, 3).logpdf(c[0]) if given else 0)
    texts = {name: text for name, text, _ in chart.described}
    assert texts["dist.df"] == "reciprocal_uniform() on [0.3, 500]"
    assert texts["corDEC.damping"] == "reciprocal_uniform() on [0, 2]"


def test_default_priors_make_the_posterior_follow_the_units():
    def summary(frame):
        model = nm.lme("distance ~ age + (1 | Subject)", frame, weights="varPower()")
        return model.sample(400, 300, 2, seed=1).tidy().set_index("term")

    first, second = (
        summary(ORTHODONT),
        summary(ORTHODONT.assign(distance=ORTHODONT.distance * 1e4, age=ORTHODONT.age / 50)),
    )
    for name, factor in {"Intercept": 1e4, "age": 5e5, "sd(Intercept | Subject)": 1e4, "varPower.power": 1}.items():
        error = np.hypot(first.mcse[name], second.mcse[name] / factor)
        assert abs(first.estimate[name] - second.estimate[name] / factor) < 4 * error


def test_printed_priors_can_be_given_back():
    model = nm.lme("distance ~ t + (t | Subject)", ORTHODONT)
    first = model.sample(20, 0, 1, seed=1)
    second = model.sample(20, 0, 1, first.priors["prior"].to_dict(), seed=1)
    assert first.priors["default"].all() and not second.priors["default"].any()
    np.testing.assert_allclose(first.draws, second.draws)
    assert str(priors.InverseWishart(3, np.eye(2))) == "inverse_wishart(3, diag(c(1, 1)))"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"aeg": "normal(0, 1)"}, "Did you mean 'age'"),
        ({"sd(Subjct)": "half_t(3, 1)"}, r"Did you mean 'sd\(Subject\)'"),
        ({"age": "nromal(0, 1)"}, "Did you mean 'normal'"),
        ({"age": "normal(0)"}, "'sd' is missing"),
        ({"age": "normal(0, 0)"}, "improper"),
        ({"age": "normal(0, Inf)"}, "improper"),
        ({"age": "uniform(-Inf, 1)"}, "improper"),
        ({"age": "uniform(2, 1)"}, "lower end"),
        ({"age": "flat"}, "improper"),
        ({"age": "normal(c(0, 1), 1)"}, "must be a number"),
        ({"age": stats.norm()}, "must be text"),
        ({"age": "lkj(1)"}, "prior on a matrix"),
        ({"var(Residual)": "inverse_gamma(0, 0)"}, "improper"),
        ({"sigma": "uniform(-2, -1)"}, "no values"),
        ({"sigma": "half_t(3, 1)", "var(Residual)": "gamma(1, 1)"}, "two priors"),
        ({"cov(Subject)": "inverse_wishart(2, 1)"}, "df above 2"),
        ({"cov(Subject)": "inverse_wishart(4, diag(2))"}, "3 by 3"),
        ({"cov(Subject)": "inverse_wishart(4, c(1, 1, -1))"}, "positive definite"),
        ({"cov(Subject)": "inverse_wishart(4, 1)", "sd(Subject)": "half_t(3, 1)"}, "two priors"),
        ({"cov(Subject)": "normal(0, 1)"}, "takes inverse_wishart"),
        ({"cor(Intercept, age | Subject)": "uniform(0, 1)"}, "lkj"),
        ({("age", "sigma"): "multivariate_normal(0, 1)"}, "fixed effects"),
        ({("Intercept", "age"): "multivariate_normal(c(0, 0, 0), 1)"}, "one for each"),
        ({"dist.df": "gamma(2, 0.1)"}, "held at 4"),
        (["normal(0, 1)"], "takes a dict"),
    ],
)
def test_a_bad_prior_is_refused_with_its_cause(given, message):
    model = nm.lme("distance ~ age + (age + third | Subject)", ORTHODONT, dist="t(4)")
    with pytest.raises(nm.ModelError, match=message):
        model.sample(priors=given)


def test_inverse_wishart_needs_a_general_matrix():
    with pytest.raises(nm.UnsupportedError, match="inverse_gamma"):
        nm.lme("distance ~ age + (age || Subject)", ORTHODONT).sample(
            priors={"cov(Subject)": "inverse_wishart(3, diag(2))"}
        )
