"""Each iteration's step and stopping rule, by itself."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from nlmixed._kernels.acceleration import Extrapolation
from nlmixed._kernels.trust_region import PythonObjective, TrustRegion, Verdict
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import nlmixed as nm
from nlmixed.estimation import ending
from nlmixed.estimation.ending import Ending
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import alternation
from nlmixed.estimation.methods.working_model import WorkingModel
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.settings import settings_for
from nlmixed.estimation.starts import rescue, start


class Function:
    def __init__(self, value, gradient, hessian, has_cheap_hessian=True):
        self.has_cheap_hessian = has_cheap_hessian
        self.at = lambda z: trust_region.Point(z, value(z))
        self.gradient = lambda z, point: gradient(z)
        self.hessian = lambda z, point: hessian(z)


def quadratic(gradient, hessian):
    return Function(lambda z: gradient @ z + z @ hessian @ z / 2, lambda z: gradient + hessian @ z, lambda z: hessian)


def region(function, size, most_steps=50):
    return TrustRegion(PythonObjective(function, size, None, lambda point: None), most_steps, 1e-10)


def test_a_step_inside_the_region_is_newtons():
    gradient, hessian = np.array([0.2, -0.1]), np.array([[2.0, 0.5], [0.5, 1.0]])
    search = region(quadratic(gradient, hessian), 2)
    assert search.judge() == Verdict.GO_ON and search.step()
    assert_allclose(search.z, -np.linalg.solve(hessian, gradient))
    assert search.run() == Verdict.CONVERGED and search.n_steps == 1


@pytest.mark.parametrize("seed", range(10))
def test_a_step_to_the_edge_is_the_best_of_its_length(seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(3, 3))
    function = quadratic(20 * rng.normal(size=3), half + half.T)
    search = region(function, 3)
    assert search.judge() == Verdict.GO_ON and search.step()
    others = rng.normal(size=(500, 3))
    others *= np.linalg.norm(search.z) / np.linalg.norm(others, axis=1)[:, None]
    assert function.at(search.z).deviance <= min(function.at(z).deviance for z in others)


def test_a_saddle_is_not_a_minimum():
    saddle = Function(lambda z: (z[0] ** 2 - 1) ** 2, lambda z: 4 * z * (z**2 - 1), lambda z: np.array([12 * z**2 - 4]))
    minimum = trust_region.minimise(saddle, 1, 50, 1e-12)
    assert minimum.converged and abs(minimum.z[0]) == pytest.approx(1)


@pytest.mark.parametrize("has_cheap_hessian", [True, False])
def test_rosenbrock_and_the_limit_on_steps(has_cheap_hessian):
    valley = Function(rosen, rosen_der, rosen_hess, has_cheap_hessian)
    minimum = trust_region.minimise(valley, 4, 300, 1e-14)
    assert minimum.converged
    assert_allclose(minimum.z, 1, atol=1e-6)
    assert not trust_region.minimise(valley, 4, 2, 1e-14).converged


def test_a_wall_is_not_a_minimum():
    slope = Function(lambda z: -z[0] if z[0] < 0.3 else math.inf, lambda z: -np.ones(1), lambda z: np.zeros((1, 1)))
    minimum = trust_region.minimise(slope, 1, 500, 1e-8)
    assert not minimum.converged and minimum.z[0] == pytest.approx(0.3, abs=1e-4)


def test_extrapolation_finds_the_limit_of_a_linear_map():
    rng = np.random.default_rng(0)
    matrix, shift = rng.uniform(-0.5, 0.5, (3, 3)), rng.normal(size=3)
    extrapolation, point = Extrapolation(3, 2), np.zeros(3)
    for _ in range(4):
        extrapolation = extrapolation.after(point, matrix @ point + shift)
        point = matrix @ point + shift
    assert_allclose(extrapolation.limit(np.eye(2)), np.linalg.solve(np.eye(3) - matrix, shift), atol=1e-5)


@pytest.fixture(scope="module")
def orange():
    model = nm.nlme(
        "circumference ~ SSlogis(age, Asym, xmid, scal)", nm.datasets.load("Orange"), random="Asym ~ 1 | Tree"
    )
    compiled = model._compiled
    nesting = Nesting(compiled, {}, False)
    first = start.from_fixed_effects(nesting, np.array([190.0, 700, 350]), {}, {})
    return WorkingModel(nesting, settings_for(compiled)), first


def test_rounds_of_the_alternation_reach_nlme(orange):
    working, first = orange
    state = alternation.first_state(first)
    changes = []
    while alternation.stop(state, 1e-8) is None:
        state = alternation.step(working, state, first.solution)
        changes.append(state.change)
    assert alternation.stop(state, 1e-8).converged and len(changes) < 8
    assert -state.last.solution.deviance / 2 == pytest.approx(-131.585, abs=0.002)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"change": 1e-9, "change_before": 1e-6, "refit_converged": True}, Ending.CONVERGED),
        ({"change": 1e-9, "change_before": 1e-6, "refit_converged": False}, Ending.STALLED),
        ({"change": 1e-9, "change_before": 5.0, "refit_converged": True}, None),
        ({"change": 1.0, "stalls": 5}, None),
        ({"change": 1.0, "stalls": 100}, Ending.NO_FIXED_POINT),
        ({"change": 1.0, "lost_rounds": 10}, Ending.RAN_OFF),
    ],
)
def test_the_alternations_stopping_rule(orange, fields, expected):
    stop = alternation.stop(alternation.first_state(orange[1])._replace(**fields), 1e-8)
    assert (stop and stop.ending) == expected


def fits(*llfs):
    """A negative log-likelihood stands for a fit that failed, with that one's absolute value."""
    return [SimpleNamespace(llf=abs(llf), converged=llf > 0) for llf in llfs]


@pytest.mark.parametrize(
    ("others", "llf", "n_left"),
    [((-40, 49, 60), 49, 1), ((30, 51), 51, 0), ((30, -55, -20), 55, 0), ((-50, -50, 60), 50, 1)],
    ids=["first that is as good", "not a far lower one", "else the best failure", "until a failure repeats"],
)
def test_the_rescue(others, llf, n_left):
    remaining = iter(fits(*others))
    assert rescue.rescued(*fits(-50), remaining).llf == llf and len(list(remaining)) == n_left


def test_every_ending_has_its_sentence():
    reasons = {own.stop("it").reason for own in Ending}
    assert len(reasons) == len(Ending) and [own for own in Ending if own.stop().converged] == [Ending.CONVERGED]
    assert ending.after_steps(False, 7, 7).reason == "it reached maxiter=7"


def test_noise_at_the_minimum_ends_the_search_at_once():
    tried = []

    def noisy(z):
        tried.append(z)
        return 1e4 * z @ z + 1e-6 * bool(z.any())

    function = Function(noisy, lambda z: 2e4 * z + 0.05, lambda z: 2e4 * np.eye(1))
    assert region(function, 1).run() == Verdict.CONVERGED
    assert len(tried) == 2


def test_a_hessian_that_is_far_too_large_is_mended_by_the_steps():
    """One that was differenced across a jump allows only minute steps."""
    hessians = iter([1e6 * np.eye(1)])
    function = Function(
        lambda z: (z[0] - 1) ** 2, lambda z: 2 * (z - 1), lambda z: next(hessians, 2 * np.eye(1)), False
    )
    minimum = trust_region.minimise(function, 1, 20, 1e-10)
    assert minimum.converged and minimum.z[0] == pytest.approx(1)
