"""The point at which a method that integrates begins, with Laplace's integral there."""

from __future__ import annotations

import math

from nlmixed.core.space import Array, Held
from nlmixed.estimation.checks import collapse, diagnosis
from nlmixed.estimation.estimate import Settings
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.moderation import solves_by_subject
from nlmixed.estimation.starts.start import Start

ROUGH_MODES = 1e-2  # in their standard deviations: enough to compare two starts


def first_integral(joint: JointDensity, start: Start, settings: Settings) -> Integral:
    model = joint.model
    approach = _after_warm_up if solves_by_subject(model) else _after_linearising
    best = approach(joint, start, settings.held)
    if best.deviance == math.inf:
        raise diagnosis.not_finite(model, start.x, model.effects(start.x, start.u))
    if model.space.skew:
        from nlmixed.estimation.starts.skewness import best_start

        return best_start(joint, best.x, best.u, start.solution.nesting, settings)
    return best


def _rough_integral(joint: JointDensity, x: Array, u: Array) -> Integral:
    return marginal.integral(joint, marginal.quadrature_rule(joint.model, 1), x, u, False, ROUGH_MODES)


def _after_linearising(joint: JointDensity, start: Start, held: Held) -> Integral:
    """The better of the start and the point that a few linearised steps reach from it.

    No step would lead away from a singular correlation of the errors, to which linearising can run.
    """
    reached = linearised.rough_fit(start, held)
    is_usable = reached.x is not start.x and not collapse.has_singular_errors(joint.model, reached.x, held)
    points = (reached, start) if is_usable else (start,)
    return min((_rough_integral(joint, point.x, point.u) for point in points), key=lambda found: found.deviance)


def _after_warm_up(joint: JointDensity, start: Start, held: Held) -> Integral:
    """Of differential equations, with loose tolerances. The start itself can be very slow, and is the last resort."""
    from nlmixed.core import variants
    from nlmixed.estimation.starts import warm_up

    rough = JointDensity(variants.with_rough_solutions(joint.model), held, joint.curvature_kind)
    near = start if start.is_warm else warm_up.warmed(start, held)
    found = _rough_integral(rough, near.x, near.u)
    return found if found.deviance < math.inf else _rough_integral(joint, start.x, start.u)
