"""The states near one solution, as Taylor polynomials whose coefficients are columns. No solver runs for those.

The variables are the directions of `derivative.directions`, each the sum of some leaves. A *jet* is a state's
derivative along some of them. Each jet is linear in the moves from the origin, as far as the programs read its own
derivatives too. Each state itself is quadratic, so that it agrees with its slopes.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from nlmixed.formula.derivative import directions, gradient
from nlmixed.formula.expression import ONE, Expr, apply, column, nodes_of, substitute, total
from nlmixed.formula.sensitivities import with_solvers


class Direction(NamedTuple):
    """Along it, the derivative of each of the `jets` is among the `slopes`. Those are places in `Expansion.solved`."""

    leaves: list[Expr]
    own: list[int]  # its origin, and the jets of its solution: its leaves may also move another, with fewer effects
    jets: list[int]
    slopes: list[int]


class Expansion:
    """For programs that read these states. The `columns` hold the values of `solved`: the `origins`, then the jets."""

    def __init__(self, states: tuple[Expr, ...]) -> None:
        groups = _all_groups(states)
        jets = _all_jets(states)
        self.origins = [total(leaves) for _, leaves in groups]
        self.solved = [*self.origins, *jets]
        self.columns = [column(("supplied", "expansion", k)) for k in range(len(self.solved))]  # so never hoisted
        self._places = {jet: place for place, jet in enumerate(jets, len(groups))}
        self._moves = [origin - at for origin, at in zip(self.origins, self.columns, strict=False)]
        self._slopes = {jet: self._known_slopes(jet, groups) for jet in jets}
        self._polynomials = {jet: self._linear(jet) if jet.args[1:] else self._quadratic(jet) for jet in jets}
        self.directions = [self._direction(k, *group) for k, group in enumerate(groups)]
        self.first_jets = [jet for jet in jets if len(jet.args) == 2]
        self.first_places = [self._places[jet] for jet in self.first_jets]

    def __call__(self, outputs: tuple[Expr, ...]) -> tuple[Expr, ...]:
        """With the polynomials in the place of the states."""
        return with_solvers(substitute(Expr("inputs", outputs), self._polynomials).args)

    def _known_slopes(self, jet: Expr, groups: list[tuple[Expr, list[Expr]]]) -> dict[int, Expr]:
        """By direction."""
        moving = {k: leaves[0] for k, (inputs, leaves) in enumerate(groups) if inputs is jet.args[0]}
        slopes = zip(moving, gradient(jet, list(moving.values())), strict=True)
        return {k: slope for k, slope in slopes if slope in self._places}

    def _at_origin(self, jet: Expr) -> Expr:
        return self.columns[self._places[jet]]

    def _linear(self, jet: Expr) -> Expr:
        terms = [self._at_origin(slope) * self._moves[k] for k, slope in self._slopes[jet].items()]
        return self._sum(jet, terms)

    def _quadratic(self, state: Expr) -> Expr:
        """By the trapezoid rule."""
        slopes = self._slopes[state].items()
        return self._sum(state, [(self._at_origin(s) + self._linear(s)) * (0.5 * self._moves[k]) for k, s in slopes])

    def _sum(self, jet: Expr, terms: list[Expr]) -> Expr:
        """A column alone would pass for data, whose functions are computed only once."""
        if terms:
            return total([self._at_origin(jet), *terms])
        return Expr("select", (ONE, self._at_origin(jet), self._moves[0]))

    def _direction(self, k: int, inputs: Expr, leaves: list[Expr]) -> Direction:
        pairs = {jet: slopes[k] for jet, slopes in self._slopes.items() if k in slopes}
        own = [k, *(place for jet, place in self._places.items() if jet.args[0] is inputs)]
        return Direction(leaves, own, [self._places[jet] for jet in pairs], [self._places[s] for s in pairs.values()])


@lru_cache(maxsize=32)
def expansion_of(outputs: tuple[Expr, ...]) -> Expansion:
    return Expansion(nodes_of(outputs, ("state",)))


def _all_groups(states: tuple[Expr, ...]) -> list[tuple[Expr, list[Expr]]]:
    solutions = dict.fromkeys(state.args[0] for state in states)
    return [group for inputs in solutions for group in _groups(inputs)]


def _all_jets(states: tuple[Expr, ...]) -> list[Expr]:
    """A solution that nothing moves has none."""
    moving = [state for state in states if directions(state.args[0])]
    return list(dict.fromkeys(lower for state in moving for lower in _lower(state)))


def _groups(inputs: Expr) -> list[tuple[Expr, list[Expr]]]:
    """Each direction's leaves, after these inputs."""
    by_number: dict[int, list[Expr]] = {}
    for leaf, direction in directions(inputs).items():
        by_number.setdefault(direction.number, []).append(leaf)
    return [(inputs, leaves) for leaves in by_number.values()]


def _lower(jet: Expr) -> Iterator[Expr]:
    """It and the jets of which it is a derivative. The solver has those anyway."""
    inputs, *along = jet.args
    for size in range(len(along) + 1):
        for part in combinations(along, size):
            yield apply("state", inputs, *part, value=jet.value)
