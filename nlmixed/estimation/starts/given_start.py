"""A fit from the user's own fixed effects, and what a search may still add to it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError, listing
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import linearised, penalised
from nlmixed.estimation.moderation import solves_by_subject
from nlmixed.estimation.starts import orientation, restarts, search, staged, start, warm_up
from nlmixed.estimation.starts.start import Start
from nlmixed.formula.expression import leaves

_CLEARLY_HIGHER = 2.0  # in log-likelihood: more than two runs to one optimum differ by, even by Monte Carlo


def opening(nesting: Nesting, beta: Array, given: Held, held: Held) -> Start:
    """What enters the curve linearly is fitted first, with the variances, at the user's values of the rest.

    Otherwise the first long steps would bend the rest to make up for it, and could land on another solution.
    """
    model = nesting.model
    plain = start.from_fixed_effects(nesting, beta, given, held)
    if solves_by_subject(model):
        return replace(start.resume(nesting, *warm_up.warmed(plain, held), held), is_warm=True)
    linear = model.equations.linear_places(nesting.free)
    if not model.space.q or len(linear) in (0, nesting.p) or penalised.is_near(plain.solution):
        return plain
    at_first = held | {k: beta[k] for k in nesting.free if k not in linear}
    with suppress(ModelError):
        partial = start.resume(Nesting(model, at_first, False), plain.x, plain.u, at_first)
        reached = linearised.rough_fit(partial, at_first, is_linear=_is_jointly_linear(model, linear))
        return start.resume(nesting, reached.x, reached.u, held)
    return plain


def _is_jointly_linear(model: CompiledModel, places: list[int]) -> bool:
    """In the random effects together with these fixed effects, in which alone it is known to be."""
    equations = model.equations
    return equations.is_linear_in_effects and set(places).isdisjoint(leaves(equations.effect_slopes, "coefficient"))


def reviewed(estimate: Estimate, nesting: Nesting, given: Held, run: Callable[[Start], Estimate]) -> Estimate:
    """A converged fit from `given`, unless that start said nothing and a search leads to a clearly higher optimum."""
    model = nesting.model
    # The search would take several times as long as the fit of differential equations, so only a useless start gets it.
    if solves_by_subject(model) and not search.is_useless(model, given, estimate.held):
        return estimate
    other = None
    with suppress(ModelError):
        if (better := staged.better_start(nesting, estimate, given)) is not None:
            other = run(better)
    gain = restarts.merit(other) - restarts.merit(estimate) if other and other.converged else 0.0
    if other is None or gain < _CLEARLY_HIGHER:
        return _with_any_crossing_named(estimate, model, given)
    if search.is_useless(model, given, estimate.held):
        other.notes.append(
            f"`start` fits worse than a constant, and leads to an optimum that is lower by {gain:.1f} in "
            "log-likelihood. These estimates come from a search for other starting values."
        )
        return other
    estimate.warn(
        f"`start` leads to a local optimum. Another solution is higher by {gain:.1f} in log-likelihood: for it give "
        f"start={search.values_text(model, other.x)}."
    )
    return estimate


def _with_any_crossing_named(estimate: Estimate, model: CompiledModel, given: Held) -> Estimate:
    """Short steps can carry a fit over to the mirrored solution, if its own side has no fixed point."""
    names = orientation.crossed_names(model, search.flat(model, given | estimate.held), estimate.x)
    if names and not search.is_useless(model, given, estimate.held):
        estimate.notes.append(
            f"Between `start` and these estimates two rates in {listing(names)} have traded places, so the parameters "
            "may not mean what was intended. Compare the fit by method='laplace'."
        )
    return estimate
