"""From the arguments of `sample` to the draws."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmixed import limits
from nlmixed.bayes.assignment import Assignment, read_priors
from nlmixed.bayes.chains import Chains, Draws
from nlmixed.bayes.chart import Chart
from nlmixed.bayes.defaults import add_defaults
from nlmixed.bayes.target import Target
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Held
from nlmixed.errors import ModelError, Seed, UnsupportedError, listing, require_count, require_seed
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.fit import fit
from nlmixed.estimation.method import METHODS, lacks_likelihood
from nlmixed.estimation.settings import settings_for
from nlmixed.priors import Normal
from nlmixed.progress import progress_bar

_QUICK_METHODS = ("newton", "lb", "ecm", "pql", "laplace")
_QUICK_TOLERANCE = 1e-4  # of the preliminary fit: the default priors keep three digits of it
_FELT = 0.25  # a posterior sd over the prior's, at which the prior gives 6% of the information


@dataclass
class Run:
    """All that a posterior holds."""

    draws: Draws
    held: Held
    priors: list[tuple[str, str, bool]]  # the name, the prior, and whether it is a default
    seed: int
    warmup: int
    thin: int
    notes: list[str]


def _preliminary_fit(model: CompiledModel, hold: Mapping[str, float] | None) -> Estimate:
    """It gives the chains a region to start in, and the default priors their scales."""
    method = next(name for name in _QUICK_METHODS if not METHODS[name].objection(model))
    return fit(model, settings_for(model, method, False, tol=_QUICK_TOLERANCE, hold=hold))


def sample(
    model: CompiledModel,
    draws: int,
    warmup: int,
    chains: int,
    priors: Mapping[Any, Any] | None,
    seed: Seed,
    thin: int,
    hold: Mapping[str, float] | None,
    progress: bool,
) -> Run:
    draws = require_count("draws", draws)
    warmup = require_count("warmup", warmup, 0)
    chains = require_count("chains", chains)
    thin = require_count("thin", thin)
    seed = require_seed(seed)
    if (size := chains * max(draws, warmup) * model.space.size) > limits.DRAWS or chains > limits.CHAINS:
        raise ModelError(
            f"{chains:,} chains would hold {size:,} numbers, and the limits are {limits.CHAINS} and {limits.DRAWS:,}. "
            "Ask for fewer draws or chains, and run for longer with `thin`."
        )
    model.equations.require_separate_rows("`sample` is")
    if reason := lacks_likelihood(model):
        raise UnsupportedError(
            f"`sample` {reason}. Use the binomial, Poisson or negative binomial family without those."
        )
    held = model.space.read_held(hold)
    if len(held) == model.space.size:
        raise ModelError("Every parameter is held, so there is nothing to sample. Free one, or use `fit`.")
    assignment = read_priors(model, priors, held)
    with progress_bar(progress, "sampling", warmup + draws * thin) as tick, np.errstate(all="ignore"):
        estimate = _preliminary_fit(model, hold)
        add_defaults(assignment, model, estimate, held)
        chart = Chart(model, assignment, held, estimate.x)
        runner = Chains(Target(model, chart, estimate.x), chains, seed, tick)
        runner.warm_up(warmup)
        found = runner.draw(draws, thin)
    return Run(found, held, chart.described, seed, warmup, thin, _doubts(model, assignment, estimate, found))


def _doubts(model: CompiledModel, assignment: Assignment, estimate: Estimate, draws: Draws) -> list[str]:
    """Where the fixed effects' default priors may have a say that they are not meant to have."""
    notes = []
    chosen = {k: choice.prior for k, choice in assignment.scalars.items() if choice.is_default}
    defaults = {k: prior for k, prior in chosen.items() if k < model.space.n_fixed and isinstance(prior, Normal)}
    if felt := [model.space.names[k] for k in sorted(defaults) if draws.x[..., k].std() > _FELT * defaults[k].sd]:
        notes.append(
            f"The data say little about {listing(felt)}, so the default prior shapes the posterior there. Give a prior "
            "that you can defend."
        )
    if defaults and not model.spec.is_linear and not (estimate.converged and math.isfinite(estimate.llf)):
        notes.append(
            "The fixed effects' default priors are centred on a preliminary fit that did not converge. Check that "
            "they are reasonable, or give your own."
        )
    return notes
