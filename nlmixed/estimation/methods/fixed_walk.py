"""Draws of the fixed effects for REML by SAEM, in which they are missing data with a flat prior.

With the random effects held still the fixed ones could hardly move. So a proposal also moves each subject's effects as
its mode would follow. That shift has a Jacobian of 1, and for a linear model it gives a walk on the marginal posterior.
"""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels import fixed_nodes, threads
from nlmixed.core.space import Array
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.methods.ascent import linearised_at
from nlmixed.estimation.methods.stochastic import StochasticRun

_BEST_SCALE = 2.38  # of a walk on a normal target, in standard errors and before division by the root of its dimension
_ACCEPTANCE = 0.3
_STEP = 0.1  # of a difference of modes, in the fixed effects' standard errors
_LEAST_MOVES = 2  # in a sweep; there is one more for every two fixed effects
_OWN_STREAM = 1  # beside the seed, so that these draws are not those of anything else that has it


class FixedWalk:
    def __init__(self, run: StochasticRun) -> None:
        self.run = run
        self.rng = np.random.default_rng([run.settings.seed or 0, _OWN_STREAM])
        self.scale = _BEST_SCALE / math.sqrt(run.nesting.p)
        self.n_moves = _LEAST_MOVES + run.nesting.p // 2
        self.modes = run.joint.effects.fold(run.x, run.modes)
        self.axes = np.zeros((len(run.x), run.nesting.p))  # in x, of one standard error each
        self.shifts = np.zeros((len(run.modes), run.nesting.p))  # of the spherical effects along them

    def renew(self) -> None:
        """The axes and the shifts, at the run's present point. If they cannot be found, the last ones stay."""
        run = self.run
        joint = run.joint
        rule = marginal.quadrature_rule(run.model, 1)
        here = marginal.integral(joint, rule, run.x, self.modes, False)
        if here.deviance == math.inf:
            return
        self.modes = here.u
        self.axes[run.nesting.free] = linearised_at(run.nesting, run.x, here.u).inverse_root
        for k, axis in enumerate(self.axes.T):
            there = marginal.integral(joint, rule, run.x + _STEP * axis, here.u, False)
            if there.deviance < math.inf:
                moved = joint.effects.unfold(there.x, there.u) - joint.effects.unfold(here.x, here.u)
                self.shifts[:, k] = moved / _STEP

    def _deviance(self, x: Array, u: Array) -> float:
        joint = self.run.joint
        if (density := joint.at(x)) is None:
            return math.inf
        deviances = np.empty(joint.rows.grouping.n_subjects)
        cost = joint.cost(joint.values, 1)
        threads.run(fixed_nodes.joint_deviances, len(deviances), cost, density, joint.values, u, deviances)
        return float(deviances.sum())

    def sweep(self, x: Array, u: Array, adaptation: float) -> tuple[Array, Array]:
        """One chain's x and spherical effects, after some Metropolis moves."""
        deviance = self._deviance(x, u)
        accepted = 0
        for move in self.scale * self.rng.standard_normal((self.n_moves, self.axes.shape[1])):
            proposal = x + self.axes @ move, u + self.shifts @ move
            there = self._deviance(*proposal)
            if there - deviance < 2 * self.rng.exponential():
                x, u = proposal
                deviance = there
                accepted += 1
        self.scale *= 1 + adaptation * (accepted / self.n_moves - _ACCEPTANCE)
        return x, u
