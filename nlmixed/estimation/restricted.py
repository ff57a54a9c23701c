"""The factor N / (N - p), where nlme applies it to a nonlinear fit: under REML, and to the variance of gnls.

nlme keeps the ML fixed effects and variance ratios, multiplies all variances by N / (N - p), and reports the
linearised model's restricted likelihood there. ``reml="full"`` maximises that likelihood instead. The methods
that integrate have a REML of their own, in methods/restricted_integral.py.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.nesting import Nesting, free_places


def reported_point(model: CompiledModel, estimate: Estimate) -> Array:
    """The x that results describe. As in nlme, gnls reports sigma^2 over N - p, beside the likelihood's maximum."""
    space = model.space
    is_gnls = model.spec.kind == "gnls" and estimate.traits.is_gnls and not estimate.reml
    if not is_gnls or len(space.sigmas) != 1 or space.sigmas[0] in estimate.held:
        return estimate.x
    n = model.rows.n
    p = len(free_places(range(space.n_fixed), estimate.held))
    return space.scaled(estimate.x, (n / (n - p)) ** 0.5)


def is_rescaled_ml(model: CompiledModel, settings: Settings) -> bool:
    is_nlmes = settings.reml and not settings.traits.integrates and "reml" not in settings.options
    return is_nlmes and not model.equations.is_linear


def unrestricted_llf(model: CompiledModel, estimate: Estimate) -> float:
    """Laplace's log-likelihood at an estimate that has one, without what REML adds."""
    if not estimate.reml:
        return estimate.llf
    from nlmixed.estimation.integration import marginal
    from nlmixed.estimation.integration.joint_density import JointDensity

    joint = JointDensity(model, {}, estimate.options.get("curvature"))
    return -marginal.integral(joint, marginal.quadrature_rule(model, 1), estimate.x, estimate.u, False).deviance / 2


def rescaled(model: CompiledModel, ml: Estimate) -> Estimate:
    space = model.space
    nesting = Nesting(model, ml.held, True)
    profile = newton.can_profile(nesting, ml.held)
    solution = diagnosis.solved(nesting, ml.x, model.effects(ml.x, ml.u), profile)
    multiplier = (model.rows.n / nesting.n_effective) ** 0.5 if profile else 1.0
    stretch = np.ones(space.size)
    stretch[space.theta] = multiplier
    note = "As in nlme, REML only rescales the ML variances. Use reml='full' to maximise the restricted likelihood."
    return replace(
        ml,
        x=space.scaled(ml.x, multiplier),
        u=ml.u / multiplier,
        llf=-solution.deviance / 2,
        covariance=ml.covariance * np.outer(stretch, stretch),
        reml=True,
        notes=[*ml.notes, note],
    )
