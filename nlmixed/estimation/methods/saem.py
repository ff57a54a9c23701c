"""Stochastic approximation EM, and its parameter-expanded form (Meza, Osorio and De la Cruz 2012).

Each subject keeps its Markov chains from one iteration to the next. The first phase takes whole M steps, and explores.
The second takes the share 1 / k of its k-th, and so averages the noise away.

Under REML the fixed effects are missing data too. Each chain then has its own, and the M step leaves them alone.
"""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels import e_steps, threads
from nlmixed.core.space import Array
from nlmixed.errors import require_draws
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.methods.fixed_walk import FixedWalk
from nlmixed.estimation.methods.m_step import BLOCK, Sample, Step
from nlmixed.estimation.methods.stochastic import SETTLED, StochasticRun
from nlmixed.estimation.starts.start import Start

_WINDOW = 25  # iterations between checks of the automatic stop
_LONGEST_PHASE = 300
_ANNEALING = 20  # iterations, from standard deviations that are too large by _WARMTH
_WARMTH = 1.5
_RENEWALS = (0, 5, _ANNEALING, 3 * _ANNEALING, 8 * _ANNEALING)  # of the M step's curvature, which changes ever less
_ALL_CHAINS = 200  # over all subjects, for an M step whose noise is well under a standard error
_FEWEST_CHAINS = 4
_WALK_RENEWAL = 10  # iterations after which the fixed effects' walk is fitted to the variances again
_BURN_IN = 20  # sweeps
_FIRST_SCALE = 0.5  # of a random walk, in the effects' own standard deviations
_ADAPTATION = 0.3  # of its log, for each unit by which the acceptance misses its aim
_BURN_IN_ADAPTATION = 0.5


class _Chains:
    def __init__(self, run: StochasticRun, n_chains: int) -> None:
        require_draws(n_chains, len(run.modes), "n_chains")
        n_blocks = math.ceil(n_chains / BLOCK)
        self.run = run
        self.sample = Sample(np.tile(run.modes[:, None], (n_blocks, 1, math.ceil(n_chains / n_blocks))))
        self.count = self.sample.u.size // len(run.modes)
        self.scales = np.full((len(run.modes), 2), _FIRST_SCALE)

    def advance(self, sweeps: int, adaptation: float) -> None:
        self._move_effects(self.run.x, self.sample.u, sweeps, adaptation)

    def _move_effects(self, x: Array, u: Array, sweeps: int, adaptation: float) -> None:
        run = self.run
        joint = run.joint
        rows = run.model.rows
        cost = joint.cost(joint.values, u.size / len(run.modes) * sweeps * (3 + rows.layout.most_effects))
        arguments = joint.at(x), joint.values, sweeps, adaptation, run.states, self.scales, u
        threads.run(e_steps.advance, rows.grouping.n_subjects, cost, *arguments)

    def iterate(self, gain: float, is_annealing: bool = False) -> None:
        run = self.run
        self.advance(1, _ADAPTATION * gain)
        if run.n_iter in _RENEWALS:
            run.m_step.renew_curvature(run.x, self.sample)
        step = run.m_step(run.x, self.sample, gain, is_annealing)
        run.m_step.express(self.sample.u, step)
        run.move_to(self._following(step, gain))

    def _following(self, step: Step, gain: float) -> Array:
        return step.x


class _RestrictedChains(_Chains):
    """A block of the sample is one chain. The run's fixed effects are the mean of the chains', averaged over time."""

    def __init__(self, run: StochasticRun, n_chains: int) -> None:
        super().__init__(run, n_chains)
        self.count = n_chains
        self.n_fixed = run.model.space.n_fixed
        self.fixed = np.tile(run.x[: self.n_fixed], (n_chains, 1))
        self.sample = Sample(np.tile(run.modes[:, None], (n_chains, 1, 1)), fixed=self.fixed)
        self.walk = FixedWalk(run)

    def advance(self, sweeps: int, adaptation: float) -> None:
        if self.run.n_iter % _WALK_RENEWAL == 0:
            self.walk.renew()
        for _ in range(sweeps):
            for beta, u in zip(self.fixed, self.sample.u, strict=True):
                x = np.append(beta, self.run.x[self.n_fixed :])
                self._move_effects(x, u[None], 1, adaptation / self.count)
                x, u[:, 0] = self.walk.sweep(x, u[:, 0], adaptation / self.count)
                beta[:] = x[: self.n_fixed]

    def _following(self, step: Step, gain: float) -> Array:
        x = step.x.copy()
        x[: self.n_fixed] += gain * (self.fixed - x[: self.n_fixed]).mean(axis=0)
        return x


def _has_no_drift(run: StochasticRun) -> bool:
    """Whether the last two windows' means differ by less than the iterates scatter."""
    earlier, later = np.split(np.array([x for _, x in run.history[-2 * _WINDOW :]]), 2)
    centre = later.mean(axis=0)
    return run.distance(centre - earlier.mean(axis=0)) < run.distance(later - centre) + SETTLED


def fit(start: Start, settings: Settings) -> Estimate:
    run = StochasticRun(start, settings)
    space = run.model.space
    options = settings.options
    usual = min(max(_ALL_CHAINS // run.model.rows.grouping.n_subjects, _FEWEST_CHAINS), BLOCK)
    if run.is_restricted:
        markov: _Chains = _RestrictedChains(run, options.get("n_chains", _FEWEST_CHAINS))
    else:
        markov = _Chains(run, options.get("n_chains", usual))
    is_automatic = "n_iter" not in options
    n_explore, n_smooth = options.get("n_iter", (_LONGEST_PHASE, _LONGEST_PHASE))
    n_annealing = min(_ANNEALING, n_explore // 2) if options.get("anneal", not space.skew) else 0
    if n_annealing:
        run.x = space.impose(space.scaled(run.x, _WARMTH), settings.held)
        markov.sample.u[:] /= _WARMTH
    markov.advance(_BURN_IN, _BURN_IN_ADAPTATION)
    for k in range(1, min(n_explore, settings.maxiter) + 1):
        markov.iterate(1.0, k <= n_annealing)
        if is_automatic and k % _WINDOW == 0 and k >= n_annealing + 2 * _WINDOW and _has_no_drift(run):
            break
    for k in range(1, min(n_smooth, settings.maxiter - run.n_iter) + 1):
        markov.iterate(1 / k)
        is_checked = is_automatic and k % _WINDOW == 0 and k > _WINDOW
        if is_checked and run.distance(run.x - run.history[-k // 2][1]) < SETTLED:
            break
    run.modes = markov.sample.u.mean(axis=(0, 2))
    return run.finish(n_chains=markov.count)
