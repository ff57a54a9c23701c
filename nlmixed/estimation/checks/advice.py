"""The warning that a user's own fit gives, with what to try next. Refits give none."""

from __future__ import annotations

from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import ConvergenceWarning, DataWarning, SeparationWarning, warn
from nlmixed.estimation.checks import idle_rows
from nlmixed.estimation.ending import Ending
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.method import METHODS


def warn_of(model: CompiledModel, settings: Settings, estimate: Estimate) -> None:
    for note in estimate.notes:
        if note.startswith(idle_rows.IDLE):
            warn(note, DataWarning)
    if estimate.ending == Ending.UNBOUNDED:
        warn(f"The fit has no maximum: {estimate.failure}.", ConvergenceWarning)
    elif estimate.ending == Ending.SEPARATED:
        warn(f"The fit has no maximum, as {estimate.failure}.", SeparationWarning)
    elif not estimate.converged:
        remedy = _remedy(model, settings, estimate)
        warn(f"The fit did not converge: {estimate.failure.rstrip('.')}. {remedy}", ConvergenceWarning)
    elif estimate.warning:
        warn(estimate.warning, ConvergenceWarning)


def _remedy(model: CompiledModel, settings: Settings, estimate: Estimate) -> str:
    ways = []
    if estimate.n_iter >= settings.maxiter:
        ways.append("a larger `maxiter`")
    if not model.equations.is_linear:
        ways.append("a better `start` or n_starts=10" if settings.n_starts == 1 else "a better `start`")
    other = settings.traits.alternative
    if other is not None and not METHODS[other].objection(model):
        is_same_likelihood = METHODS[other].integrates and model.equations.is_linear_in_effects
        if not is_same_likelihood:
            ways.append(f"method={other!r}")
    simpler = "fewer random effects or pdDiag" if model.space.q > 1 else "a simpler model"
    ways.append(f"or {simpler}" if ways else simpler)
    return f"Do not report these estimates. Try {', '.join(ways)}."
