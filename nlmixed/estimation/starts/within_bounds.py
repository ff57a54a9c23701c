"""Starts that lie within the bounds on the fixed effects."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.starts import search, start
from nlmixed.estimation.starts.start import Start

_GUESSES = (1, 0.01, 100)  # distances from a bound to start at, where nothing shows the parameter's size


def starts(nesting: Nesting, given: Held, held: Held, outside: Array | None) -> Iterator[Start]:
    """Pooled fits with the bounded effects held inside, for when a search that knows no bounds ends `outside`.

    The first has each effect mirrored in the bound that it crossed: a bound often picks one of two mirrored solutions.
    """
    model = nesting.model
    space = model.space
    places = free_places(space.bounded, held)
    guesses = [
        {k: _guess(space.lower[k], space.upper[k], distance) for k in places if k not in given} for distance in _GUESSES
    ]
    if outside is not None:
        nearest = space.clipped(outside)
        crossed = [k for k in places if nearest[k] != outside[k]]
        mirrored = {k: 2 * nearest[k] - outside[k] for k in crossed}
        fallback = {k: _guess(space.lower[k], space.upper[k], 1) for k in crossed}
        guesses.insert(0, fallback | {k: v for k, v in mirrored.items() if space.lower[k] < v < space.upper[k]})
    for number, guess in enumerate(guesses):
        if guess and guess not in guesses[:number]:
            with suppress(ModelError):
                beta = search.pooled_optima(model, given, held | guess).best
                yield start.from_fixed_effects(nesting, beta, given, held)


def _guess(lower: float, upper: float, distance: float) -> float:
    if math.isinf(lower):
        return upper - distance * max(abs(upper), 1)
    if math.isinf(upper):
        return lower + distance * max(abs(lower), 1)
    return lower + (upper - lower) * distance / (1 + distance)
