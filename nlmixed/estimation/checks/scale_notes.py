"""Notes on reported parameters whose meaning depends on a unit or a reference that the user may not have chosen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.estimation.estimate import Estimate
from nlmixed.structures.correlation import CorCAR1, CorDEC

_UNREADABLE = 1e-3  # a correlation this near 0 or 1 prints as that
_READABLE = 0.02  # and one this far from both plainly is neither


def notes(model: CompiledModel, estimate: Estimate) -> list[str]:
    return [*_unit_of_time(model, estimate), *_reference_strata(model, estimate)]


def _unit_of_time(model: CompiledModel, estimate: Estimate) -> Iterator[str]:
    serial = model.spec.serial
    within = model.correlation.within
    if serial is None or within is None or not isinstance(serial.structure, CorCAR1 | CorDEC):
        return
    per_unit = within.natural(estimate.x)[0]
    of_neighbours = within.working(estimate.x)[0]
    if min(per_unit, 1 - per_unit) < _UNREADABLE and min(of_neighbours, 1 - of_neighbours) > _READABLE:
        yield (
            f"{within.names[0]} is the correlation one unit of time apart. Neighbouring rows are {within.unit:.3g} "
            f"apart, where it is {of_neighbours:.2f}. Rescale the time, dividing it by {within.unit:.3g}, to read it."
        )


def _reference_strata(model: CompiledModel, estimate: Estimate) -> Iterator[str]:
    """With nothing held the reference changes only the names. nlme takes the stratum that its data have first."""
    for term in model.equations.variance_terms:
        if term.reference is None:
            continue
        holds_sigma = model.equations.sigma_of.get(term.outcome) in estimate.held
        holds_sigma &= not any(other.replaces_sigma for other in model.equations.variance_terms)
        n_held = np.isin(term.places, list(estimate.held)).sum()
        if holds_sigma or 0 < n_held < len(term.places):
            meaning = "the held sigma is its standard deviation" if holds_sigma else "the held ratios are to it"
            yield (
                f"The reference of {term.name} is {term.strata[term.reference]!r}, the first level, and {meaning}. "
                "For another reference, make the column a categorical with that level first."
            )
