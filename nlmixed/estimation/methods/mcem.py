"""Monte Carlo EM, with Metropolis-Hastings draws (mcem) or importance sampling (isem), after Wang (2015).

Each iteration takes the M step from two independent halves of its sample, whose gap gives the step's Monte Carlo
error. The sample grows whenever that error swamps the step (Booth and Hobert 1999).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import softmax

from nlmixed._kernels import e_steps, threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.methods.m_step import Sample
from nlmixed.estimation.methods.stochastic import SETTLED, StochasticRun
from nlmixed.estimation.starts.start import Start

_BLOCK = 16
_MOST_NUMBERS = 30_000_000  # in half a sample
_MOST_ITERATIONS = 150


def draw(run: StochasticRun, n_blocks: int) -> Sample:
    joint, rows = run.joint, run.model.rows
    n, u = rows.grouping.n_subjects, np.empty((n_blocks, rows.n_effects, _BLOCK))
    density, cost = joint.at(run.x), joint.cost(joint.values, 2 * _BLOCK * n_blocks)
    if run.settings.method == "mcem":
        threads.run(e_steps.metropolis, n, cost, density, joint.values, run.states, run.modes, u)
        return Sample(u)
    mixing, log_weights = run.settings.options.get("mixing", 0.1), np.empty((n_blocks, n, _BLOCK))
    threads.run(e_steps.envelope, n, cost, density, joint.values, mixing, run.states, run.modes, u, log_weights)
    return Sample(u, np.nan_to_num(softmax(log_weights, axis=(0, 2))))


def fit(model: CompiledModel, start: Start, settings: Settings) -> Estimate:
    run = StochasticRun(model, start, settings)
    most_blocks = max(1, min(run.n_draws // 2, _MOST_NUMBERS // model.rows.n_effects) // _BLOCK)
    n_blocks, quiet = min(2, most_blocks), 0
    while quiet < 3 and run.n_iter < min(settings.maxiter, _MOST_ITERATIONS):
        if run.n_iter in (0, 3, 10, 30):
            run.m_step.renew_curvature(run.x, draw(run, min(n_blocks, 4)))
        first, second = (run.m_step(run.x, draw(run, n_blocks)).x for _ in range(2))
        following = model.space.impose((first + second) / 2, settings.held)
        step, error = run.distance(following - run.x), run.distance((first - second) / 2)
        run.move_to(following)
        is_swamped = step < 3 * error
        quiet = quiet + 1 if step + error < SETTLED / 10 or is_swamped and n_blocks == most_blocks else 0
        if is_swamped:
            n_blocks = min(math.ceil(1.4 * n_blocks), most_blocks)
    return run.finish()
