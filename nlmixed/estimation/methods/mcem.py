"""Monte Carlo EM, with Metropolis-Hastings draws (mcem) or importance sampling (isem), after Wang (2015).

Each iteration takes the M step from two independent halves of its sample, whose gap gives the step's Monte Carlo
error. The sample grows whenever that error swamps the step (Booth and Hobert 1999).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import softmax

from nlmixed._kernels import e_steps, threads
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.methods.m_step import BLOCK, Sample
from nlmixed.estimation.methods.stochastic import SETTLED, StochasticRun
from nlmixed.estimation.starts.start import Start

_MOST_NUMBERS = 30_000_000  # in half a sample
_MOST_ITERATIONS = 150
_FIRST_BLOCKS = 2  # of draws, in each half
_CURVATURE_BLOCKS = 4
_RENEWALS = (0, 3, 10, 30)  # of the M step's curvature, which changes ever less
_MIXING = 0.1  # the prior's share in the envelope, which bounds the weights
_SWAMPED = 3.0  # a squared step under so many times its squared error may be all noise
_GROWTH = 1.4
_STILL = SETTLED / 10  # EM's steps are far shorter than the way that is left
_QUIET_ITERATIONS = 3  # in a row, since one may be so by chance


def draw(run: StochasticRun, n_blocks: int) -> Sample:
    joint = run.joint
    rows = joint.rows
    n = rows.grouping.n_subjects
    u = np.empty((n_blocks, rows.n_effects, BLOCK))
    density = joint.at(run.x)
    cost = joint.cost(joint.values, 2 * BLOCK * n_blocks)
    if not run.settings.traits.weighs_draws:
        threads.run(e_steps.metropolis, n, cost, density, joint.values, run.states, run.modes, u)
        return Sample(u)
    mixing = run.settings.options.get("mixing", _MIXING)
    log_weights = np.empty((n_blocks, n, BLOCK))
    threads.run(e_steps.envelope, n, cost, density, joint.values, mixing, run.states, run.modes, u, log_weights)
    return Sample(u, np.nan_to_num(softmax(log_weights, axis=(0, 2))))


def fit(start: Start, settings: Settings) -> Estimate:
    run = StochasticRun(start, settings)
    most_blocks = max(1, min(run.n_draws // 2, _MOST_NUMBERS // run.joint.rows.n_effects) // BLOCK)
    n_blocks = min(_FIRST_BLOCKS, most_blocks)
    quiet = 0
    while quiet < _QUIET_ITERATIONS and run.n_iter < min(settings.maxiter, _MOST_ITERATIONS):
        if run.n_iter in _RENEWALS:
            run.m_step.renew_curvature(run.x, draw(run, min(n_blocks, _CURVATURE_BLOCKS)))
        first, second = (run.m_step(run.x, draw(run, n_blocks)).x for _ in range(2))
        following = run.model.space.impose((first + second) / 2, settings.held)
        step = run.distance(following - run.x)
        error = run.distance((first - second) / 2)
        run.move_to(following)
        is_swamped = step < _SWAMPED * error
        is_quiet = step + error < _STILL or is_swamped and n_blocks == most_blocks
        quiet = quiet + 1 if is_quiet else 0
        if is_swamped:
            n_blocks = min(math.ceil(_GROWTH * n_blocks), most_blocks)
    return run.finish()
