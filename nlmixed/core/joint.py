"""The rows' part of -2 log p(y, u), and its curvature in the random effects, as the terms that the kernels take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from nlmixed.core.observation import Observation
from nlmixed.design.rows import OUTCOME
from nlmixed.errors import UnsupportedError
from nlmixed.formula.derivative import gradient, times
from nlmixed.formula.expression import ZERO, Expr, by_code, effect, exp, leaves, select, substitute
from nlmixed.structures.family import LINKS

Effects = tuple[Expr, ...]
_LEAST_BEND = 1e-100  # so that its root has a derivative where the density has none left


class Joint(NamedTuple):
    """The rows give |W z|^2 + sum(c), where W whitens. See conditional.pyx. f1 and f2 have a member for each effect.

    The curvature is f1'f1 + f2'f2 + h, where h has the lower triangle of a symmetric matrix by rows, or nothing.
    """

    z: Expr
    c: Expr
    f1: Sequence[Expr]
    f2: Sequence[Expr]
    is_exact: bool = False  # whether the curvature is known to be the true Hessian in those effects
    h: Sequence[Expr] = ()


def of_outcomes(parts: Sequence[Joint]) -> Joint:
    """One that picks by the row's outcome."""

    def members(by_outcome: Iterable[Sequence[Expr]]) -> list[Expr]:
        return [by_code(OUTCOME, member) for member in zip_longest(*by_outcome, fillvalue=ZERO)]

    return Joint(
        by_code(OUTCOME, (part.z for part in parts)),
        by_code(OUTCOME, (part.c for part in parts)),
        members(part.f1 for part in parts),
        members(part.f2 for part in parts),
        all(part.is_exact for part in parts),
        members(part.h for part in parts),
    )


def of_least_squares(z: Expr, effects: Effects) -> Joint:
    return Joint(z, ZERO, gradient(z, effects), [ZERO] * len(effects))


def of_normal(observation: Observation, effects: Effects) -> Joint:
    """A censored row has no z. Its curvature is that of its probability, along the curve's tangent."""
    log_sd = observation.log_sigma
    weight = exp(-log_sd)
    is_censored = observation.response.is_censored
    mean_slopes = gradient(observation.eta, effects)
    sd_slopes = gradient(log_sd, effects)
    is_steady = all(slope is ZERO for slope in sd_slopes)
    z = select(is_censored, 0, (observation.eta - observation.response.y) * weight)
    c = 2 * log_sd + math.log(2 * math.pi)
    f1 = gradient(z, effects) if is_steady else [select(is_censored, 0, times(weight, s)) for s in mean_slopes]
    f2 = [math.sqrt(2) * slope for slope in sd_slopes]  # the information on log sd is 2
    if is_censored is not ZERO:
        c = select(is_censored, -2 * observation.log_probability_of_censoring, c)
        root = _root(slopes_of_censoring(observation, effects)[1])
        f2 = [select(is_censored, times(root, slope), other) for slope, other in zip(mean_slopes, f2, strict=True)]
    return Joint(z, c, f1, f2, is_steady and not leaves(mean_slopes, "effect"))


def of_glm(observation: Observation, log_sd: Expr, effects: Effects) -> Joint:
    """With the expected information, (d mean / d eta)^2 / sd^2. Under the canonical link that is the observed one."""
    family = observation.family
    slopes = gradient(observation.eta, effects)
    root_information = exp(LINKS[family.link].log_slope(observation.eta) - log_sd)
    f2 = [times(root_information, slope) for slope in slopes]
    is_exact = not leaves(slopes, "effect") and family.link == family._canonical_link
    return Joint(ZERO, _deviance(observation), [ZERO] * len(slopes), f2, is_exact)


def of_density(observation: Observation, effects: Effects) -> Joint:
    """Any other, with its own Hessian.

    A curve's bend can make that singular at a mode, where Laplace's approximation has a pole, to which a fit would
    climb. So it is left out, as for the classical families, if what remains is sure to be positive.
    """
    slopes = gradient(observation.eta, effects)
    if leaves(slopes, "effect") and observation.is_concave_in_predictor:
        return Joint(ZERO, _deviance(observation), [ZERO] * len(slopes), _along_tangent(observation, effects))
    return _with_hessian(ZERO, _deviance(observation), effects)


def observed(joint: Joint, observation: Observation, effects: Effects, has_independent_errors: bool) -> Joint:
    """With the true Hessian. For a linear predictor and a concave log density that is still a sum of squares."""
    if joint.is_exact:
        return joint
    if observation.is_concave_in_predictor and not leaves(gradient(observation.eta, effects), "effect"):
        return joint._replace(f2=_along_tangent(observation, effects), is_exact=True)
    if joint.z is not ZERO and not has_independent_errors:
        raise UnsupportedError(
            "With correlated or heavy-tailed errors, curvature='observed' needs a curve that is linear in the "
            "random effects, and a variance that does not depend on them. Leave it out."
        )
    return _with_hessian(joint.z, joint.c, effects)


def _along_tangent(observation: Observation, effects: Effects) -> list[Expr]:
    """The f2 of a concave log density: its Hessian, if the predictor were linear in the effects."""
    _, bend = _slopes_in_predictor(observation, effects, lambda at: at.response.weight * at.log_density)
    return [times(_root(bend), slope) for slope in gradient(observation.eta, effects)]


def slopes_of_censoring(observation: Observation, effects: Effects) -> tuple[Expr, Expr]:
    """The first and second derivatives in the predictor of a censored row's log probability."""
    return _slopes_in_predictor(observation, effects, lambda at: at.log_probability_of_censoring)


def _slopes_in_predictor(
    observation: Observation, effects: Effects, term: Callable[[Observation], Expr]
) -> tuple[Expr, Expr]:
    """A term's first and second derivatives. One more effect stands in for the predictor meanwhile."""
    eta = effect(len(effects))
    slope = gradient(term(replace(observation, eta=eta)), [eta])[0]
    curve = {eta: observation.eta}
    return substitute(slope, curve), substitute(gradient(slope, [eta])[0], curve)


def _deviance(observation: Observation) -> Expr:
    return -2 * observation.response.weight * observation.log_density


def _root(bend: Expr) -> Expr:
    """Of the curvature of a concave term, from its second derivative."""
    return (abs(bend) + _LEAST_BEND) ** 0.5


def _with_hessian(z: Expr, c: Expr, effects: Effects) -> Joint:
    slopes = gradient(0.5 * (z * z + c), effects)
    h = [entry for row, slope in enumerate(slopes) for entry in gradient(slope, effects)[: row + 1]]
    return Joint(z, c, [ZERO] * len(slopes), [ZERO] * len(slopes), True, h)


def slope_outputs(joint: Joint, effects: Effects) -> tuple[list[Expr], dict[str, int]]:
    """The outputs of conditional.pyx's `slopes` program, and where each block begins: -1 for one that is 0."""
    outputs: list[Expr] = []
    slots = dict.fromkeys(("dz", "f1", "c", "dc", "f2", "h"), -1)

    def add(name: str, block: Sequence[Expr]) -> None:
        if any(member is not ZERO for member in block):
            slots[name] = len(outputs)
            outputs.extend(block)

    if joint.z is not ZERO:
        outputs.append(joint.z)
        dz = gradient(joint.z, effects)
        add("dz", dz)
        if all(a is b for a, b in zip(dz, joint.f1, strict=True)):
            slots["f1"] = slots["dz"]
        else:
            add("f1", joint.f1)
    slots["n_correlated"] = len(outputs)
    add("c", [joint.c])
    add("dc", gradient(joint.c, effects))
    add("f2", joint.f2)
    add("h", joint.h)
    return outputs, slots
