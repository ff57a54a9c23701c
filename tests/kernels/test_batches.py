"""Subjects worked on side by side, against the same subjects one at a time."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed._kernels import threads
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.modes import find_modes, higher_modes

N_SUBJECTS = 60
FEW = 5  # subjects: too few to form a batch


def ragged():
    """Three common shapes and some rare ones. Any FEW neighbours have both arms."""
    rng = np.random.default_rng(0)
    sizes = rng.permutation([4] * 35 + [7] * 12 + [30] * 8 + [2, 3, 5, 70, 300])
    g = np.repeat(np.arange(N_SUBJECTS), sizes)
    visit = np.concatenate([np.arange(size) for size in sizes])
    t = 4 * (visit + rng.uniform(0.1, 0.9, len(g))) / sizes[g]
    mean = np.exp(rng.normal(1.5, 0.5, N_SUBJECTS)[g] - rng.lognormal(-1, 0.4, N_SUBJECTS)[g] * t)
    data = pd.DataFrame({"g": g, "t": t, "half": visit % 2, "arm": g % 2, "size": rng.uniform(1, 2, N_SUBJECTS)[g]})
    data["day"] = visit + (visit > g % 3)  # the gap, and so the correlations, differ between subjects
    dose = np.where((visit == 0) | ((visit == 2) & (g % 3 == 0)), 5.0, np.nan)
    y = rng.normal(mean, 0.3)
    return data.assign(y=y, count=rng.poisson(mean), dose=dose, conc=np.where(np.isnan(dose), y, np.nan))


def curve(data, formula="y ~ size * exp(a - exp(k) * t)", random="a + k ~ 1 | g", **options):
    return nm.nlme(formula, data, fixed="a + k ~ 1", random=random, **options)


MODELS = {
    "curve": curve,
    "variance": lambda data: curve(data, weights="varPower()"),
    "correlated": lambda data: curve(data, correlation="corAR1(form = ~ day)"),
    "heavy tails": lambda data: curve(data, dist="t(4)"),
    "strata": lambda data: curve(data, random="pdDiag(a + k ~ 1, by = arm)", groups="g"),
    "nested": lambda data: curve(data, random="list(g = a + k ~ 1, half = a ~ 1)"),
    "doses": lambda data: curve(data, "conc ~ phenoModel(g, t, dose, k, a)"),
    "counts": lambda data: nm.glmm("count ~ t + (1 + t | g)", data, family="negative.binomial"),
    "some fail": lambda data: curve(data, "y ~ sqrt(a + 1.5 - size) * exp(-k * t)"),
}


def by_subject(model, n_points):
    """The modes, then a row for each subject."""
    model = model._compiled
    x = model.space.impose(np.linspace(0.4, 0.6, model.space.size), model.space.held)
    joint = JointDensity(model, {})
    start = np.zeros(model.rows.n_effects)
    modes = find_modes(joint.at(x), model.rows, start, 1e-8)
    found = marginal.integral(joint, marginal.quadrature_rule(model, n_points), x, start, True, 1e-10)
    rows = np.column_stack([modes.value, modes.converged, found.deviances, found.moments, found.scores])
    return modes.b, rows


@pytest.mark.parametrize("n_points", [1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_a_batch_gives_each_subject_its_own_results(name, n_points):
    data = ragged()
    modes, rows = by_subject(MODELS[name](data), n_points)
    alone = [by_subject(MODELS[name](part), n_points) for _, part in data.groupby(data.g // FEW)]
    assert np.isfinite(rows[:, 0]).all() != (name == "some fail")
    np.testing.assert_allclose(modes, np.concatenate([part[0] for part in alone]), atol=1e-7)
    np.testing.assert_allclose(rows, np.concatenate([part[1] for part in alone]), rtol=1e-7, atol=1e-7)


def in_slices(kernel, n_units, cost, *args):
    for first in range(0, n_units, 7):
        kernel(*args, first, min(first + 7, n_units))


@pytest.mark.parametrize("name", MODELS)
def test_no_bit_depends_on_the_other_members(name, monkeypatch):
    model = MODELS[name](ragged())
    with threads.limit(1):
        together = by_subject(model, 1)
    monkeypatch.setattr(threads, "run", in_slices)
    for found, expected in zip(by_subject(model, 1), together, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_each_member_finds_its_own_higher_mode():
    """The curve (a + b)^2 has a mode on each side of b = -a, and the prior favours the one nearer 0."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 3)
    data = pd.DataFrame({"g": g, "y": rng.normal(rng.uniform(3, 5, 20)[g], 0.1)})
    model = nm.nlme("y ~ a^2", data, fixed="a ~ 1", random="a ~ 1 | g")._compiled
    density = JointDensity(model, {}).at(np.array([0.5, 1.5, -1.0]))
    right = find_modes(density, model.rows, np.ones(20), 1e-8).u
    mixed = find_modes(density, model.rows, np.where(np.arange(20) % 3, 1.0, -2.0), 1e-8).u
    assert (mixed < 0).sum() == 7
    np.testing.assert_allclose(higher_modes(density, model.rows, mixed, density), right, atol=1e-6)
