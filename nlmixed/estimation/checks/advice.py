"""The warning that a user's own fit gives, with what to try next. Refits give none."""

from __future__ import annotations

from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import ConvergenceWarning, DataWarning, SeparationWarning, warn
from nlmixed.estimation.checks import idle_rows, separation
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.methods.table import METHODS


def warn_of(model: CompiledModel, settings: Settings, estimate: Estimate) -> None:
    for note in estimate.notes:
        if note.startswith(idle_rows.IDLE):
            warn(note, DataWarning)
    if estimate.failure.startswith(idle_rows.UNBOUNDED):
        warn(f"The fit has no maximum: {estimate.failure}.", ConvergenceWarning)
    elif separation.is_separated(estimate):
        warn(f"The fit has no maximum, as {estimate.failure}.", SeparationWarning)
    elif not estimate.converged:
        remedy = _remedy(model, settings, estimate)
        warn(f"The fit did not converge: {estimate.failure.rstrip('.')}. {remedy}", ConvergenceWarning)
    elif estimate.warning:
        warn(estimate.warning, ConvergenceWarning)


def _remedy(model: CompiledModel, settings: Settings, estimate: Estimate) -> str:
    ways = ["a larger `maxiter`"] * (estimate.n_iter >= settings.maxiter)
    if not model.equations.is_linear:
        ways.append("a better `start`" + " or n_starts=10" * (settings.n_starts == 1))
    other = "newton" if settings.method in ("em", "em-aitken") else "laplace"
    if other != settings.method and not model.equations.is_linear_in_effects or other == "newton":
        ways += [f"method={other!r}"] * (METHODS[other].objection(model) is None)
    simpler = "fewer random effects or pdDiag" if model.space.q > 1 else "a simpler model"
    return f"Do not report these estimates. Try {', '.join([*ways, 'or ' * bool(ways) + simpler])}."
