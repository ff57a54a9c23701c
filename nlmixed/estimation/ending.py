"""How an iteration ended. Code tests the `Ending`, and the user reads the sentence that is made from it."""

from __future__ import annotations

from enum import StrEnum, auto
from typing import NamedTuple


class Ending(StrEnum):
    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    STALLED = auto()
    NO_FIXED_POINT = auto()
    MODES_NOT_FOUND = auto()
    DRIFTED = auto()
    RAN_OFF = auto()
    FLAT = auto()
    NO_VARIANCE = auto()
    SEPARATED = auto()
    UNBOUNDED = auto()
    SINGULAR = auto()
    UNCONFIRMED = auto()
    SHORT_OF_MAXIMUM = auto()
    EM_TOO_SLOW = auto()
    NO_PEAK = auto()

    def stop(self, detail: object = "") -> Stop:
        return Stop(self, _SENTENCES[self].format(detail))


class Stop(NamedTuple):
    ending: Ending
    reason: str  # it follows "The fit did not converge: "

    @property
    def converged(self) -> bool:
        return self.ending == Ending.CONVERGED


_SENTENCES = {
    Ending.CONVERGED: "",
    Ending.OUT_OF_STEPS: "it reached maxiter={}",
    Ending.STALLED: "no step improves the likelihood any further, though its gradient is not zero",
    Ending.NO_FIXED_POINT: "the alternation between linearising and refitting did not settle on a fixed point",
    Ending.MODES_NOT_FOUND: "some subject's random effects have no smooth optimum",
    Ending.DRIFTED: (
        "the alternation between linearising and refitting has no fixed point near the maximum of the likelihood"
    ),
    Ending.RAN_OFF: "it ran off to a limit of the curve, where {}",
    Ending.FLAT: "the likelihood is flat in {}",
    Ending.NO_VARIANCE: "it stopped where some responses have no variance{}",
    Ending.SEPARATED: "there is separation: {}",
    Ending.UNBOUNDED: "the likelihood is unbounded, since {}",
    Ending.SINGULAR: (
        "the errors' correlation matrix has become singular, so the data cannot tell it from the rest of the model. "
        "Use a simpler `correlation`, or fewer random effects"
    ),
    Ending.UNCONFIRMED: "two importance samples do not agree on the maximum. Use a larger `n_draws`, or method='agq'",
    Ending.SHORT_OF_MAXIMUM: "EM's last point is over half a standard error from the maximum. Leave out refine=False",
    Ending.EM_TOO_SLOW: "EM alone has not met `tol`{}. Leave out refine=False, or raise `tol`",
    Ending.NO_PEAK: "the likelihood has no peak in the fixed effects, so REML cannot integrate them out",
}
CONVERGED = Ending.CONVERGED.stop()
UNSETTLED = (Ending.NO_FIXED_POINT, Ending.MODES_NOT_FOUND, Ending.DRIFTED)  # a method that climbs may do better
NO_MAXIMUM = (Ending.SEPARATED, Ending.UNBOUNDED)  # no other start or method can
HOPELESS = (*NO_MAXIMUM, Ending.SINGULAR)  # not worth other starts or more draws, unless the user asks for them


def after_steps(converged: bool, n_steps: int, maxiter: int) -> Stop:
    """For an optimiser whose steps count as the fit's iterations."""
    if converged:
        return CONVERGED
    return Ending.OUT_OF_STEPS.stop(maxiter) if n_steps >= maxiter else Ending.STALLED.stop()
