"""Says why a prediction or its interval is not finite in a row that lacks no value."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import DataWarning, warn
from nlmixed.prediction.targets import Mask, Target
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Gaussian
from nlmixed.structures.latent import Loglogistic

# Each with the entries where it can apply. The first that does is given, and None needs no warning.
Reasons = Sequence[tuple[str | None, Mask | bool]]

AT_DRAWS = (
    "the curve or its variance is undefined at some draws of the random effects, as log(e) is for a negative e. "
    "Write a parameter that must be positive as exp(...), so that its random effect is on the log scale"
)
NO_DERIVATIVE = "the curve has no finite derivative there"


def past_link(model: CompiledModel, target: Target, what: str, applies: Mask | bool = True) -> Reasons:
    """For the entries that have a family."""
    return [
        (
            f"{what} the range in which the {family.link} link gives a finite mean",
            applies & (target.rows.outcome == k),
        )
        for k, family in enumerate(model.equations.families)
        if not isinstance(family, Gaussian)
    ]


def of_mean(model: CompiledModel, target: Target, predictor: Array) -> Reasons:
    """Why a mean is not finite, from its `predictor` on the scale of the link."""
    families = model.equations.families
    is_loglogistic = np.array([isinstance(family, Loglogistic) for family in families])[target.rows.outcome]
    is_written_out = np.array([isinstance(family, WrittenOut) for family in families])[target.rows.outcome]
    return [
        (None, is_written_out),  # it has no mean anywhere, as the manual says
        ("the curve itself is undefined there", np.isnan(predictor)),
        ("the curve itself is infinite there", np.isinf(predictor)),
        ("a log-logistic lifetime has no mean if its scale is 1 or more. Use which='survival'", is_loglogistic),
        *past_link(model, target, "the predictor, or some of its distribution, lies outside"),
        (AT_DRAWS, True),
    ]


def explain(what: str, values: Array, target: Target, reasons: Callable[[], Reasons]) -> None:
    """Warns of the entries with a value that is not finite. `values` is (..., entries)."""
    values = np.atleast_2d(values)
    is_unexplained = ~np.isfinite(values).all(axis=0)
    if not is_unexplained.any():
        return
    is_unexplained &= ~target.is_blanked
    is_nan = np.isnan(values).any(axis=0)
    for reason, applies in reasons():
        is_explained = is_unexplained & applies
        for state, entries in (("NaN", is_explained & is_nan), ("infinite", is_explained & ~is_nan)):
            if reason and entries.any():
                warn(f"The {what} is {state} in {target.rows.rows_text(entries)}: {reason}.", DataWarning)
        is_unexplained &= ~is_explained


def explain_blank_rows(model: CompiledModel, target: Target) -> None:
    """Warns of the new rows that got no entry because the formula compares a NaN there, as log(x) > 0 can."""
    if target.rows is model.rows:
        return
    table = target.rows.table
    for text, is_undefined in model.design.undefined(table).items():
        blank = np.setdiff1d(target.positions[is_undefined[target.positions]], target.rows.visit)
        if len(blank):
            reason = f"{text} rests on a value that is NaN there, such as the logarithm of a negative number"
            warn(f"The prediction is NaN in {table.rows_text(blank)}: {reason}.", DataWarning)
