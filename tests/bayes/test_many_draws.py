"""The shortcuts that a posterior takes over its many draws, beside the plain way."""

import numpy as np
import ode_cases
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed.bayes.chains import Draws
from nlmixed.estimation.integration import marginal


def test_all_draws_of_the_effects_at_once_are_those_of_each_alone():
    rng = np.random.default_rng(0)
    row = np.arange(96)
    data = {"y": rng.normal(size=96), "x": row % 4, "plot": row // 4, "block": row // 12, "arm": row // 48}
    model = nm.lme("y ~ x", data, random='list(block = pdSymm(~ x, by = "arm"), plot = ~ 1)')._compiled
    x = rng.normal(size=(2, 5, model.space.size))
    u = rng.normal(size=(2, 3, model.rows.n_effects))
    expected = [[model.effects(x[chain, 2 * k], u[chain, k]) for k in range(3)] for chain in range(2)]
    assert model.space.n_strata == 2
    assert_allclose(Draws(x, u, 2, 1.0, 1, False).effects(model), expected, atol=1e-12)


def test_a_few_corrected_nodes_stand_in_for_many_solutions():
    model, _ = ode_cases.oral_pair(ode_cases.trial(6))
    with pytest.warns(nm.ConvergenceWarning):
        posterior = model.sample(30, warmup=30, chains=1, seed=1)
    rule = marginal.quadrature_rule(posterior._compiled, 15)
    points = posterior._x[0]
    plain = np.array([found.deviances for found in posterior._integrals(points, rule)])
    quick = np.array(list(posterior._deviances(points, rule)))
    assert not np.array_equal(quick, plain)
    assert_allclose(quick.sum(axis=1).mean(), plain.sum(axis=1).mean(), atol=0.05)
    assert_allclose(quick, plain, atol=0.1)


def test_a_draws_shared_weight_counts_its_effects_as_seen():
    """Under the t with 4 degrees of freedom its mean is (4 + n + q) / (4 + the squared distances)."""
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=30), "g": np.arange(30) // 3}
    with pytest.warns(nm.ConvergenceWarning):
        posterior = nm.lme("y ~ 1 + (1 | g)", data, dist="t(4)").sample(10, warmup=0, chains=1, seed=1)
    (state,) = posterior._states(1)
    assert_allclose(state.weights.errors.mean(), (4 + 3 + 1) / (4 + state.distances.sum(axis=0)))
