"""The starting values that the user gave, to the model as `start` or to its fit as `start_params`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Held
from nlmixed.errors import ModelError, listing
from nlmixed.estimation.starts import earlier, pooled, search
from nlmixed.formula.expression import leaves
from nlmixed.structures.text import numbers

_AMONG_THE_KNOTS = 0.5  # the share of the rows that a start must put there
_MOST_LISTED = 12  # names in a message


def of_model(model: CompiledModel) -> Held:
    return _checked(model, model.spec.options.get("start"), "start")


def in_splines(model: CompiledModel) -> list[int]:
    """The places of the fixed effects in the arguments of the curve's splines."""
    names = leaves([use.argument for use in model.spec.translator.splines], "parameter")
    return [k for k, c in enumerate(model.design.fixed) if c.parameter in names]


def for_splines(model: CompiledModel, given: Held, held: Held) -> Held | None:
    """Completes a start as the sitar package does: a spline's argument as the data have it, and then least squares.

    Pooled rows say almost nothing of a shift or a scale that the spline can make up for, so a search would stray.
    None if the start needs no completing, or cannot have it.
    """
    uses = model.spec.translator.splines
    if not uses or search.as_given(model, given, held) is not None:
        return None
    known = given | held
    inside = in_splines(model)
    unknown = [k for k in range(model.space.n_fixed) if k not in known]
    others = [k for k in unknown if k not in inside]
    beta = search.flat(model, known)
    if all(use.argument.is_data for use in uses) or model.equations.linear_places(others) != others:
        return None
    for use in uses:
        values = model.rows.evaluate([model.equations.of_population(use.argument)], beta)[0]
        if np.mean((use.ends[0] <= values) & (values <= use.ends[1])) < _AMONG_THE_KNOTS:
            return None
    beta = pooled.linked_least_squares(model, {k: float(value) for k, value in enumerate(beta) if k not in others})
    return given | {k: float(beta[k]) for k in unknown}


def carried_over(model: CompiledModel, results: Any) -> dict[str, float]:
    """A `start` from an earlier fit, which may be of another model."""
    return _within_bounds(model, earlier.carried_over(model, results.model._compiled, results._estimate))


def inherited(model: CompiledModel, old: CompiledModel) -> dict[str, float]:
    """What still has a meaning of another model's `start`, which was written for its own coefficients."""
    given = search.read_start(old, _without_dropped(old, old.spec.options.get("start")))
    return _within_bounds(model, earlier.matched(model, old, given)) if given else {}


def _within_bounds(model: CompiledModel, start: dict[str, float]) -> dict[str, float]:
    """Without the values that are not inside their bounds. Those are searched for."""
    space = model.space

    def is_inside(name: str) -> bool:
        given = search.read_start(model, {name: start[name]})
        return all(space.lower[k] < given[k] < space.upper[k] for k in space.bounded if k in given)

    return {name: value for name, value in start.items() if not space.bounded or is_inside(name)}


def _checked(model: CompiledModel, start: Any, option: str) -> Held:
    space = model.space
    given = search.read_start(model, _without_dropped(model, start), option)
    for k in space.bounded:
        if k in given and not space.lower[k] <= given[k] <= space.upper[k]:
            raise ModelError(
                f"`{option}` has {space.names[k]} = {given[k]:g}, outside its bounds of {space.lower[k]:g} and "
                f"{space.upper[k]:g}. Give a value within them, or leave it out."
            )
    return given


def read(model: CompiledModel, start_params: Any) -> Held | None:
    """By place, or None if there are none."""
    space = model.space
    if start_params is None:
        return None
    if hasattr(start_params, "_estimate"):
        return search.read_start(model, carried_over(model, start_params))
    if hasattr(start_params, "get_packed"):
        raise ModelError("statsmodels' MixedLMParams has the variances on another scale. Give its `fe_params`.")
    if isinstance(start_params, pd.Series) and isinstance(start_params.index, pd.RangeIndex):
        start_params = start_params.to_numpy()
    if not hasattr(start_params, "items"):
        values = numbers(start_params, "`start_params`")
        if len(values) not in (space.n_fixed, space.size):
            raise ModelError(
                f"`start_params` has {len(values)} values. Give the {space.n_fixed} fixed effects, or all "
                f"{space.size} parameters: {listing(space.names, _MOST_LISTED)}."
            )
        start_params = dict(zip(space.names, values, strict=False))
    given = _checked(model, start_params, "start_params")
    for k, value in given.items():
        space.check_range(k, value)
    if len(given) < space.size:
        return given
    # These are a fit's, and those on a boundary would stay there.
    return search.read_start(model, earlier.matched(model, model, given))


def _without_dropped(model: CompiledModel, start: Any) -> Any:
    """A start may be written for all the columns, the aliased ones included."""
    aliasing = model.design.aliasing
    if start is None or aliasing.is_kept.all():
        return start
    if isinstance(start, Mapping) and set(start) == {"fixed"}:
        return {"fixed": _without_dropped(model, start["fixed"])}
    if hasattr(start, "items"):
        return {name: value for name, value in start.items() if name not in aliasing.dropped}
    values = np.array(numbers(start, "start"))
    return values[aliasing.is_kept] if len(values) == len(aliasing.full) else start
