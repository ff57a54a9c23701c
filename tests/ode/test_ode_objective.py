"""The short cuts of a fit of differential equations, against closed forms and the equations themselves."""

import numpy as np
import pandas as pd
import pytest
from ode_cases import ORAL, PK, SATURABLE, oral_pair, trial

import nlmixed as nm
from nlmixed.errors import ConvergenceWarning
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods.ascent import linearised_at
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.methods.solved import SolvedObjective
from nlmixed.formula.derivative import gradient
from nlmixed.formula.sensitivities import SolverNode


def uneven_trial(n, seed=0):
    """No two subjects need have the same rows, and each has a covariate."""
    data = trial(n, seed)
    rng = np.random.default_rng(seed)
    data["z"] = rng.normal(0, 1, n)[data["ID"]]
    return data[(data["EVID"] == 1) | (data["TIME"] == 3) | (rng.random(len(data)) < 0.7)]


@pytest.mark.parametrize(
    ("options", "curvature"),
    [
        ({"fixed": ["V + lka ~ 1", "lk ~ z"], "start": None}, None),
        ({"random": "lka + lk ~ 1"}, "observed"),
        ({"weights": "varPower(0.5, form = ~ fitted(., level = 0))"}, None),
        ({"dist": "t(5)", "correlation": "corCAR1(form = ~ TIME)"}, None),
    ],
)
def test_the_polynomials_give_the_deviance_and_two_derivatives_of_the_equations(options, curvature):
    model = nm.nlme("DV ~ central / V", uneven_trial(9), ode=SATURABLE, events=True, **PK | options)._compiled
    space = model.space
    x = space.default()
    x[: space.n_fixed] = [
        {"V": 10, "lka": 0.2}.get(name, 0.1 if "z" in name else -2) for name in space.names[: space.n_fixed]
    ]
    x[space.theta] = 0.3
    x[space.sigmas] = -1
    held = dict(space.held)
    x = space.impose(x, held)
    u = np.zeros(model.rows.n_effects)
    joint = JointDensity(model, held, curvature)
    arguments = joint, linearised_at(Nesting(model, held, False), x, u), u, held, marginal.quadrature_rule(model, 1)
    quick = SolvedObjective(*arguments)
    plain = MarginalObjective(*arguments)
    plain.chart = quick.chart
    z = np.zeros(quick.chart.size)
    found, expected = ((o.at(z), o) for o in (quick, plain))
    assert hasattr(found[0], "jets")
    assert found[0].deviance == pytest.approx(expected[0].deviance, abs=1e-5)
    np.testing.assert_allclose(*(o.gradient(z, point) for point, o in (found, expected)), atol=2e-3)
    hessians = [o.hessian(z, point) for point, o in (found, expected)]
    np.testing.assert_allclose(*hessians, atol=1e-3 * np.abs(hessians[1].diagonal()).min(), rtol=3e-3)


@pytest.mark.parametrize("method", ["lb", "focei"])
def test_subjects_of_many_shapes_get_the_fit_of_the_closed_form(method):
    solved, closed = (model.fit(method) for model in oral_pair(uneven_trial(21)))
    assert solved.llf == pytest.approx(closed.llf, abs=1e-4)
    np.testing.assert_allclose(solved.bse, closed.bse, rtol=1e-3)
    np.testing.assert_allclose(solved.ranef(), closed.ranef(), atol=1e-3)


def test_the_number_of_threads_changes_nothing():
    model = nm.nlme("DV ~ central / V", uneven_trial(37), ode=SATURABLE, events=True, **PK)
    np.testing.assert_array_equal(*(model.fit("focei", n_threads=n).params for n in (1, 3)))


def test_a_start_whose_curve_dies_away_reaches_the_estimate():
    data = trial(12).assign(DV=lambda rows: rows["DV"].clip(0.05))
    options = PK | {"weights": "varPower(fixed = 1)", "ode": ORAL, "events": True}
    good = nm.nlme("DV ~ central / V", data, **options).fit("focei")
    poor = nm.nlme("DV ~ central / V", data, **options | {"start": {"V": 9, "lka": 1.5, "lk": -0.3}}).fit("focei")
    assert poor.converged and poor.llf == pytest.approx(good.llf, abs=1e-5)


def test_a_rate_that_the_data_put_at_0_leaves_the_fit_of_the_model_without_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(10), 6), "t": np.tile(np.arange(1.0, 7), 10)})
    data["y"] = np.exp(rng.normal(0, 0.3, 10))[data["g"]] * data["t"] ** 1.15 + rng.normal(0, 0.2, 60)
    options = {"time": "t", "groups": "g"}
    with pytest.warns(ConvergenceWarning, match="'lk' has no finite estimate.*minus infinity.*drop its random effect"):
        whole = nm.nlme(
            "y ~ x",
            data,
            ode={"x": "exp(la) - exp(lk) * x"},
            random="pdDiag(la + lk ~ 1)",
            start={"la": 0, "lk": -3},
            **options,
        ).fit("focei")
    without = nm.nlme("y ~ exp(la) * t", data, random="la ~ 1", groups="g", start={"la": 0}).fit("focei")
    assert whole.converged and whole.llf == pytest.approx(without.llf, abs=5e-3)
    assert whole.aic == pytest.approx(without.aic + 2 * 2, abs=1e-2)
    np.testing.assert_allclose(whole.bse[without.bse.index], without.bse, rtol=2e-3)
    assert whole.bse["lk"] > 10


def test_a_stiff_system_takes_few_steps_for_its_second_derivatives(monkeypatch):
    solvers = []
    start = SolverNode.start
    monkeypatch.setattr(SolverNode, "start", lambda node: solvers.append(start(node)) or solvers[-1])
    ode = ORAL | {
        "central": "ka * depot - k * central - 1e4 * (central^2 - bound)",
        "bound": "1e4 * (central^2 - bound)",
    }
    model = nm.nlme("DV ~ central / V", trial(16), ode=ode, events=True, **PK)._compiled
    x = model.space.default()
    x[:3] = [9, 0, -2]
    solvers.clear()
    joint = model.equations.joint
    assert np.isfinite(model.rows.evaluate(gradient(joint.f1[0], model.equations.effects), x)).all()
    assert sum(solver.n_steps for solver in solvers) < 400  # an explicit method would need a million
