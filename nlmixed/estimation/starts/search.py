"""Starting values for a curve's fixed effects, from pooled least squares and a search around them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError, suggestion
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.linear.linear_model import free_places
from nlmixed.estimation.starts import orientation
from nlmixed.estimation.starts.candidates import WIDE, Candidates, level_places
from nlmixed.estimation.starts.pooled import Fits, LeastSquares, linked_response
from nlmixed.structures.text import numbers

_POOLED_ROWS = 1500
_NEARBY_KEPT, _WIDE_KEPT = 4, 24  # how many of the drawn candidates are refined
_RIVALS = 3
_DEGENERATE = 8.0  # in deviance: a bend outside the data, say, must lose to a fit that stopped on a kink
_AWKWARD = 3.0  # in deviance: enough to put a fit behind an equivalent one, and too little to hide it as a rival


def read_start(model: CompiledModel, start: Any, option: str = "start") -> Held:
    """The values that `start` gives, by place. It may name variance parameters too."""
    space = model.space
    if start is None:
        return {}
    if isinstance(start, Mapping) and set(start) == {"fixed"} and "fixed" not in space.names:
        start = start["fixed"]
    if not hasattr(start, "items"):
        values = numbers(start, option)
        if len(values) != space.n_fixed:
            names = ", ".join(space.names[: space.n_fixed])
            raise ModelError(f"`{option}` has {len(values)} values for {space.n_fixed} fixed effects: {names}.")
        return dict(enumerate(values))
    places = {name: k for k, name in enumerate(space.names)}
    given: Held = {}
    for name, value in start.items():
        own = [k for k, c in enumerate(model.design.fixed) if c.parameter == name]
        if name not in places and not own:
            raise ModelError(f"{name!r} in `{option}` is not a fixed effect. {suggestion(str(name), space.names)}")
        values = numbers(value, f"{option}[{name!r}]")
        targets = [places[name]] if name in places else own if len(values) > 1 else level_places(model, own)
        if len(values) not in (1, len(targets)):
            raise ModelError(f"{option}[{name!r}] has {len(values)} values for {len(targets)} coefficients.")
        given |= dict(zip(targets, values * len(targets), strict=False))
    return given


def values_text(model: CompiledModel, x: Array) -> str:
    """The fixed effects, as `start` takes them."""
    names = model.space.names[: model.space.n_fixed]
    return "{" + ", ".join(f"{name!r}: {value:.4g}" for name, value in zip(names, x, strict=False)) + "}"


class Optima(NamedTuple):
    best: Array
    others: list[Array]  # distinct from it and from each other, the better ones first
    rivals: list[Array]  # the best, and the few others that fit about as well
    merit: float  # the best one's deviance, apart from a constant
    is_wide: bool
    is_plain: bool  # the user's start was so near an optimum that no other point was tried


class _Search:
    def __init__(self, model: CompiledModel, given: Held, held: Held, seed: int = 0) -> None:
        self.model = model
        rows, fixed = model.rows, model.design.fixed
        self.given = {k: v for k, v in (given | held).items() if k < len(fixed)}
        self.held, self.is_wide, self.is_plain = held, False, True
        n = rows.grouping.n_subjects
        count = min(n, max(1, -(-n * max(_POOLED_ROWS, 20 * len(fixed)) // rows.n)))
        subjects = np.arange(n) if count == n else np.sort(np.random.default_rng(0).choice(n, count, replace=False))
        self.problem = LeastSquares(model, np.ones(rows.n), subjects)
        self.candidates = Candidates(model, self.given, held, self.problem.target, seed)
        self.levels, self.is_known = self.candidates.levels, self.candidates.is_known
        self.n_rows = self.problem.layout.most_entries

    def free_places(self, names: list[str]) -> list[int]:
        return free_places([k for k, c in enumerate(self.model.design.fixed) if c.parameter in names], self.held)

    def merit(self, fits: Fits) -> Array:
        """The deviance, apart from a constant. Running off counts as worse."""
        return self.n_rows * np.log(fits.squares + 1e-300) + 4 * ~fits.converged

    def _if_good(self, start: Array, free: list[int], outcome: int) -> Fits | None:
        """The fit from a start that explains most of the response, and needs no more than a few steps."""
        target = self.problem.target[self.model.rows.outcome == outcome]
        total = target.var() * len(target) * self.n_rows / self.model.rows.n
        at_start = self.problem.fit(start, [], 0).squares[0]
        if not at_start < 0.5 * total:
            return None
        fits = self.problem.fit(start, free, 8, 1e-6, 0.01)
        return fits if fits.converged[0] and at_start < 2 * fits.squares[0] else None

    def for_outcome(self, base: Array, names: list[str], outcome: int, wide: bool) -> tuple[Fits, Array]:
        """Refined fits and the candidates they came from, the preferred ones first."""
        problem, free = self.problem, self.free_places(names)
        if not wide and all(self.is_known[name] for name in names) and (fits := self._if_good(base, free, outcome)):
            return fits, base[None]
        candidates, n_origins = self.candidates.around(base, names, outcome, wide)
        is_wide = len(candidates) > WIDE
        self.is_wide |= is_wide
        self.is_plain = False
        levels = [k for name in names for k in self.levels[name] if k in free]
        screened = problem.fit(candidates, self.model.equations.linear_places(levels), 1, damping=1e-10)
        screened.values[0] = candidates[0] if all(self.is_known[name] for name in names) else screened.values[0]
        ranked = n_origins + np.argsort(screened.squares[n_origins:], kind="stable")
        if is_wide:  # a few steps tell more than the value at a rough guess
            ranked = ranked[: len(ranked) // 2]
            screened.values[ranked], screened.squares[ranked], _ = problem.fit(screened.values[ranked], levels, 6)
            ranked = ranked[np.argsort(screened.squares[ranked], kind="stable")]
        kept = np.concatenate([np.arange(n_origins), ranked[: _WIDE_KEPT if is_wide else _NEARBY_KEPT]])
        return problem.fit(screened.values[kept], free, 100 if is_wide else 40, 1e-6, 0.01), candidates[kept]


def flat(model: CompiledModel, given: Held) -> Array:
    return np.array([given.get(k, 0.0) for k in range(model.space.n_fixed)])


def as_given(model: CompiledModel, given: Held, held: Held) -> list[Array]:
    """The user's own fixed effects, if they give every parameter a value."""
    fixed, known = model.design.fixed, given | held
    if {c.parameter for k, c in enumerate(fixed) if k in known} < {c.parameter for c in fixed}:
        return []
    return [flat(model, known)]


def is_undefined(model: CompiledModel, given: Held, held: Held) -> bool:
    """Whether the curve cannot be computed at the user's own start, which is then the fault to report."""
    x = model.space.default()
    for beta in as_given(model, given, held):
        x[: len(beta)] = beta
        return not np.isfinite(model.rows.evaluate([model.equations.mean()], x)).all()
    return False


def is_useless(model: CompiledModel, given: Held, held: Held) -> bool:
    """Whether the user's start fits worse than a constant, and so says nothing of which solution is meant."""
    x, target = model.space.default(), linked_response(model)
    for beta in as_given(model, given, held):
        x[: len(beta)] = beta
        return not np.mean((target - model.rows.evaluate([model.equations.predictor()], x)[0]) ** 2) < target.var()
    return False


def pooled_merit(model: CompiledModel, beta: Array, held: Held) -> float:
    """That of the pooled fit from these fixed effects, on the scale of `Optima.merit`."""
    search, total = _Search(model, {}, held), 0.0
    for outcome in range(len(model.design.uses)):
        if len(model.design.uses) > 1:
            search.problem.reweight((model.rows.outcome == outcome) * 1.0)
        total += search.merit(search.problem.fit(beta, free_places(range(len(beta)), held), 40, 1e-6, 0.01))[0]
    return total


def pooled_optima(model: CompiledModel, given: Held, held: Held, wide: bool = False, seed: int = 0) -> Optima:
    """Outcomes are fitted one by one, as in Wang (2015, 2.7).

    A later candidate displaces an earlier one only if it is clearly better, so the user's start
    decides between equivalent solutions. Draws come from a fixed seed.
    """
    search, rows = _Search(model, given, held, seed), model.rows
    base, total = flat(model, search.given), 0.0
    others: list[tuple[float, Array]] = []  # each with the deviance by which it falls behind
    done: set[str] = set()
    for outcome, uses in enumerate(model.design.uses):
        names = [name for name in search.levels if name in uses and name not in done]
        done.update(names)
        if not names:
            continue
        if len(model.design.uses) > 1:
            search.problem.reweight((rows.outcome == outcome) * 1.0)
        fits, candidates = search.for_outcome(base, names, outcome, wide)
        is_given = all(search.is_known[name] for name in names)
        if not np.isfinite(fits.squares[0] if is_given else fits.squares.min()):
            x = model.space.default()
            x[: len(base)] = candidates[0]
            raise diagnosis.not_finite(model, x, None)
        merit = search.merit(fits)
        if len(merit) > _WIDE_KEPT:
            free = search.free_places(names)
            merit += _DEGENERATE * np.array([search.problem.is_degenerate(values, free) for values in fits.values])
        if len(merit) > 1:
            merit += _AWKWARD * np.array([_awkwardness(model, values, not is_given) for values in fits.values])
        first, *rest = _preferred(fits, merit, candidates[0] if is_given else None, len(candidates) > _WIDE_KEPT)
        changed = fits.values[first] != base
        others = [(gap, np.where(changed, fits.values[first], other)) for gap, other in others]
        others += [(merit[k] - merit[first], fits.values[k]) for k in rest]
        base = fits.values[first] if fits.converged[first] or not is_given else candidates[0]
        total += merit[first]
    others.sort(key=lambda pair: round(pair[0], 2))
    rivals = [values for gap, values in others[:_RIVALS] if gap < 10 + 0.02 * search.n_rows]
    return Optima(base, [values for _, values in others], [base, *rivals], total, search.is_wide, search.is_plain)


def _awkwardness(model: CompiledModel, beta: Array, wants_convention: bool) -> int:
    """Counts the reasons to prefer another pooled fit that is about as good."""
    is_unusual = wants_convention and not orientation.is_conventional(model, beta)
    return int(is_unusual) + int(not orientation.is_consistent(model, beta))


def _preferred(fits: Fits, merit: Array, given: Array | None, is_wide: bool) -> list[int]:
    """The distinct fits, in order. Of those that a wide search finds equal, the one with fewest minus signs leads."""
    is_good = merit <= merit.min() + 2
    ranked = np.lexsort(((fits.values < 0).sum(axis=1), np.round((merit - merit.min()) / 0.05)))
    if given is not None and not is_good[0]:
        distance = np.abs((fits.values - given) / np.where(given != 0, given, np.inf)).sum(axis=1)
        order = [int(np.argmin(np.where(is_good, distance, np.inf)))]
    else:
        order = [int(ranked[0] if is_wide and given is None else np.argmax(is_good))]
    for k in ranked:
        known, values = fits.values[order], fits.values[k]
        is_apart = np.abs(known - values) > 0.02 * np.abs(values) + 1e-3 * np.abs(known)
        if np.isfinite(merit[k]) and fits.converged[k] and is_apart.any(axis=1).all():
            order.append(int(k))
    return order
