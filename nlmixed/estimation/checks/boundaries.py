"""Estimates on an end of their range: flags them, and says which term to drop."""

from __future__ import annotations

import math

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, CovarianceBlock
from nlmixed.errors import listing
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.optimise.chart import block_information
from nlmixed.formula.unknown import Mask
from nlmixed.structures.parameter import Parameter

_PERFECT = 1 - 1e-4  # a correlation that prints as 1
_NEGLIGIBLE = 1e-6  # a variance, against that with which one group estimates its effect


def flag(estimate: Estimate, solution: Solution, flat: Array) -> None:
    """`flat` has the directions in x in which the likelihood does not curve."""
    space, information = solution.model.space, solution.descend().information / solution.multiplier**2
    for block in space.covariances:
        _flag_covariance(estimate, block, block_information(information, block.strata, block.span), space.names)
    _flag_scalars(solution.model, estimate, flat)


def _flag_covariance(estimate: Estimate, block: CovarianceBlock, information: Array, names: list[str]) -> None:
    d, q, first = block.matrix(estimate.x), len(block.effects), block.where.start
    places = range(first, block.where.stop)
    is_zero = d.diagonal() * information.diagonal() < _NEGLIGIBLE
    flagged: list[int] = []
    if is_zero.any():
        probe = (np.eye(q) + 1) * np.outer(~is_zero, ~is_zero)
        flagged = [k for k, value in zip(places, block.pattern._natural(probe), strict=True) if value == 0]
        if not block.own(estimate.held):
            estimate.x[block.where] *= np.abs(block.basis[:, ~is_zero]).sum(axis=(1, 2)) > 0
        if any(k not in estimate.held for k in flagged):
            effects = listing([name for name, zero in zip(block.effects, is_zero, strict=True) if zero])
            estimate.notes.append(
                f"The variance of {effects} by {block.group} is 0. Dropping it leaves the fit unchanged."
            )
    kept = np.ix_(~is_zero, ~is_zero)
    correlations = [k for k in places if names[k].startswith("cor(") and k not in flagged and k not in estimate.held]
    if correlations and np.linalg.eigvals(d[kept] @ information[kept]).real.min() < _NEGLIGIBLE:
        values = block.natural(estimate.x)
        extreme = [k for k in correlations if abs(values[k - first]) > _PERFECT]
        flagged += extreme or (correlations if len(places) == 2 else [])
        estimate.notes.append(
            _singular_note(block, d, information, ~is_zero, [(names[k], k - first) for k in extreme], values)
        )
    estimate.boundary += [k for k in flagged if k not in estimate.held]


def _singular_note(
    block: CovarianceBlock, d: Array, information: Array, is_kept: Mask, extreme: list[tuple[str, int]], values: Array
) -> str:
    """It names the weakest of the effects that are tied. Each pair with a correlation of 1 must lose a member."""
    kept = np.flatnonzero(is_kept)
    sd = np.sqrt(d.diagonal()[kept])
    correlation = d[np.ix_(kept, kept)] / np.outer(sd, sd)
    shares = (d.diagonal() * information.diagonal())[kept]
    if extreme:
        is_tied = np.abs(correlation) > _PERFECT
        rank = np.argsort(np.argsort(shares))
        dropped = [k for k in range(len(kept)) if np.any(is_tied[k] & (rank > rank[k]))] or [int(np.argmin(shares))]
        problem = " and ".join(f"{name} is {values[k]:+.0f}" for name, k in extreme[:3])
        problem += f", as are {len(extreme) - 3} more" if len(extreme) > 3 else ""
    else:
        is_involved = np.abs(np.linalg.eigh(correlation)[1][:, 0]) > 0.1
        dropped = [int(np.argmin(np.where(is_involved, shares, np.inf)))]
        problem = f"The covariance matrix by {block.group} is singular"
    effects = " and ".join(repr(block.effects[kept[k]]) for k in dropped)
    return f"{problem}, on the boundary. Consider dropping {effects}, or using pdDiag."


def _flag_scalars(model: CompiledModel, estimate: Estimate, flat: Array) -> None:
    space, x = model.space, estimate.x
    lengths = np.linalg.norm(flat[space.theta.stop :], axis=0)
    drifting = np.abs(flat / np.maximum(lengths, 1e-2)).max(axis=1, initial=0) > 0.05
    for block in space.scalars:
        for k, parameter in enumerate(block.parameters, block.where.start):
            turns = {"closed": math.sin(2 * x[k]), "closed-log": math.sin(2 * x[k]), "mirror": x[k]}
            reach = 0.01 * math.sqrt(np.fmax(estimate.covariance[k, k], 0))  # an optimiser may stop that far short
            is_closed_end = abs(turns.get(parameter.ends, 1)) < min(max(2e-3, 2 * reach), 0.1)
            if k in estimate.held or not (is_closed_end or drifting[k] or estimate.covariance[k, k] > 1e4):
                continue
            estimate.boundary.append(k)
            if is_closed_end:
                x[k] = round(x[k] / (math.pi / 2)) * math.pi / 2
            estimate.notes.append(
                _scalar_note(space.names[k], parameter, x[k], block in model.tail_blocks, is_closed_end)
            )


def _scalar_note(name: str, parameter: Parameter, coordinate: float, is_tail: bool, is_closed_end: bool) -> str:
    value = parameter._constrain(coordinate)
    is_high = value**2 > parameter.lower * parameter.upper
    if is_tail and (is_high if parameter.name != "fraction" else not is_high):
        return f"{name} runs off towards the normal distribution: the data show no heavy tail there."
    if name.startswith("negative.binomial.theta") and value > 50:
        return f"{name} runs off to infinity: the data show no overdispersion, and family='poisson' fits as well."
    if is_closed_end:
        return f"{name} is at the end of its range. Holding it there, or dropping it, leaves the fit unchanged."
    return f"The likelihood is flat in {name}, which has run towards a limit. A simpler structure fits as well."
