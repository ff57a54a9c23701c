"""Starting values for a curve's fixed effects, from pooled least squares and a search around them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nlmixed._kernels.acceleration import squared_length
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError, suggestion
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.estimation.starts import orientation
from nlmixed.estimation.starts.candidates import WIDE, Candidates, level_places, parameter_places
from nlmixed.estimation.starts.pooled import Fits, LeastSquares, linked_response
from nlmixed.structures.text import numbers

_POOLED_ROWS = 1500  # a sample of subjects with so many rows shows the curve's shape
_ROWS_BY_COEFFICIENT = 20  # if it has so many for each fixed effect
_NEARBY_KEPT = 4  # how many of the drawn candidates are refined
_WIDE_KEPT = 24
_RIVALS = 3  # beside the best, which the mixed model then compares
# Levenberg-Marquardt: its tolerance and first damping, and the steps that a fit is given.
_TOL = 1e-6
_DAMPING = 0.01
_FEW_STEPS = 8
_NEARBY_STEPS = 40
_WIDE_STEPS = 100
_UNDAMPED = 1e-10  # for the coefficients that enter linearly, which one step fits
_GOOD_START = 0.5  # it leaves under this share of the response's squares, and its optimum over this share of its own
_SAME = 0.02  # a relative gap within which two fits are one optimum
_SAME_NEAR_ZERO = 1e-3  # of the other fit's value, besides
# In pooled deviance.
_LEVEL = 2.0  # as good as the best
_TIED = 0.05  # equal, but for where the steps stopped
_RIVAL_GAP = 10.0  # what the random effects could make up for
_RIVAL_GAP_BY_ROW = 0.02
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
        of_parameter = parameter_places(model, name)
        if name not in places and not of_parameter:
            raise ModelError(f"{name!r} in `{option}` is not a fixed effect. {suggestion(str(name), space.names)}")
        values = numbers(value, f"{option}[{name!r}]")
        if len(values) <= 1:
            of_parameter = level_places(model, of_parameter)
        targets = [places[name]] if name in places else of_parameter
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
    problem: LeastSquares  # that was searched


class _Search:
    def __init__(self, model: CompiledModel, given: Held, held: Held, seed: int = 0) -> None:
        self.model = model
        rows = model.rows
        fixed = model.design.fixed
        self.given = {k: v for k, v in (given | held).items() if k < len(fixed)}
        self.held = held
        self.is_wide = False
        self.is_plain = True
        n = rows.grouping.n_subjects
        enough_rows = max(_POOLED_ROWS, _ROWS_BY_COEFFICIENT * len(fixed))
        count = min(n, math.ceil(n * enough_rows / rows.n))
        subjects = np.arange(n) if count == n else np.sort(np.random.default_rng(0).choice(n, count, replace=False))
        self.problem = LeastSquares(model, np.ones(rows.n), subjects)
        self.candidates = Candidates(model, self.given, held, self.problem.target, seed)
        self.levels = self.candidates.levels
        self.n_rows = self.problem.layout.most_entries

    def is_given(self, names: list[str]) -> bool:
        return all(self.candidates.is_known[name] for name in names)

    def free_places(self, names: list[str]) -> list[int]:
        return free_places([k for k, c in enumerate(self.model.design.fixed) if c.parameter in names], self.held)

    def _if_good(self, start: Array, free: list[int], outcome: int) -> Fits | None:
        """The fit from a start that explains most of the response, and needs no more than a few steps."""
        target = self.problem.target[self.model.rows.outcome == outcome]
        total = total_squares(target) * self.n_rows / self.model.rows.n
        at_start = self.problem.fit(start, [], 0).squares[0]
        if not is_good_start(at_start, at_start, total):  # whatever the optimum
            return None
        fits = self.problem.fit(start, free, _FEW_STEPS, _TOL, _DAMPING)
        return fits if fits.converged[0] and is_good_start(at_start, fits.squares[0], total) else None

    def for_outcome(self, base: Array, names: list[str], outcome: int, wide: bool) -> tuple[Fits, Array]:
        """Refined fits and the candidates they came from, the preferred ones first."""
        problem = self.problem
        free = self.free_places(names)
        is_given = self.is_given(names)
        if not wide and is_given and (fits := self._if_good(base, free, outcome)):
            return fits, base[None]
        candidates, n_origins = self.candidates.around(base, names, outcome, wide)
        is_wide = len(candidates) > WIDE
        self.is_wide |= is_wide
        self.is_plain = False
        levels = [k for name in names for k in self.levels[name] if k in free]
        screened = problem.fit(candidates, self.model.equations.linear_places(levels), 1, damping=_UNDAMPED)
        if is_given:
            screened.values[0] = candidates[0]
        ranked = n_origins + np.argsort(screened.squares[n_origins:], kind="stable")
        kept = np.concatenate([np.arange(n_origins), ranked[: _WIDE_KEPT if is_wide else _NEARBY_KEPT]])
        steps = _WIDE_STEPS if is_wide else _NEARBY_STEPS
        return problem.fit(screened.values[kept], free, steps, _TOL, _DAMPING), candidates[kept]


def is_needed(model: CompiledModel) -> bool:
    """Whether the curve is nonlinear, apart from any link, so that its fit can depend on the start."""
    return not (model.spec.is_linear or model.equations.is_linear)


def flat(model: CompiledModel, given: Held) -> Array:
    return np.array([given.get(k, 0.0) for k in range(model.space.n_fixed)])


def as_given(model: CompiledModel, given: Held, held: Held) -> Array | None:
    """The user's own fixed effects, if they give every parameter a value."""
    fixed = model.design.fixed
    known = given | held
    if {c.parameter for k, c in enumerate(fixed) if k in known} < {c.parameter for c in fixed}:
        return None
    return flat(model, known)


def is_undefined(model: CompiledModel, given: Held, held: Held) -> bool:
    """Whether the curve cannot be computed at the user's own start, which is then the fault to report."""
    beta = as_given(model, given, held)
    return beta is not None and not np.isfinite(model.rows.evaluate([model.equations.mean()], beta)).all()


def is_useless(model: CompiledModel, given: Held, held: Held) -> bool:
    """Whether the user's start fits worse than a constant, and so says nothing of which solution is meant."""
    if (beta := as_given(model, given, held)) is None:
        return False
    target = linked_response(model)
    return not np.mean((target - model.rows.evaluate([model.equations.predictor()], beta)[0]) ** 2) < target.var()


def total_squares(response: Array) -> float:
    """About the mean."""
    return squared_length(response - response.sum() / len(response))


def is_good_start(at_start: float, at_optimum: float, total: float) -> bool:
    """By the residual squares: it explains most of the `total`, and leaves its optimum little more to explain."""
    return at_start < _GOOD_START * total and _GOOD_START * at_start < at_optimum


def _merit(problem: LeastSquares, fits: Fits) -> Array:
    """The deviance, apart from a constant."""
    return problem.layout.most_entries * np.log(fits.squares + np.finfo(float).tiny)


def _keep_to(problem: LeastSquares, outcome: int) -> None:
    """Gives the other outcomes' rows no weight."""
    model = problem.model
    if len(model.design.uses) > 1:
        problem.reweight((model.rows.outcome == outcome) * 1.0)


def pooled_merit(problem: LeastSquares, beta: Array, held: Held) -> float:
    """That of the pooled fit from these fixed effects, on the scale of `Optima.merit`."""
    model = problem.model
    total = 0.0
    for outcome in range(len(model.design.uses)):
        _keep_to(problem, outcome)
        fits = problem.fit(beta, free_places(range(len(beta)), held), _NEARBY_STEPS, _TOL, _DAMPING)
        total += _merit(problem, fits)[0]
    return total


def pooled_optima(model: CompiledModel, given: Held, held: Held, wide: bool = False, seed: int = 0) -> Optima:
    """Outcomes are fitted one by one, as in Wang (2015, 2.7).

    A later candidate displaces an earlier one only if it is clearly better, so the user's start
    decides between equivalent solutions. Draws come from a fixed seed.
    """
    search = _Search(model, given, held, seed)
    base = flat(model, search.given)
    total = 0.0
    others: list[tuple[float, Array]] = []  # each with the deviance by which it falls behind
    done: set[str] = set()
    for outcome, uses in enumerate(model.design.uses):
        names = [name for name in search.levels if name in uses and name not in done]
        done.update(names)
        if not names:
            continue
        _keep_to(search.problem, outcome)
        fits, candidates = search.for_outcome(base, names, outcome, wide)
        is_given = search.is_given(names)
        if not np.isfinite(fits.squares[0] if is_given else fits.squares.min()):
            x = model.space.default()
            x[: len(base)] = candidates[0]
            raise diagnosis.not_finite(model, x, None)
        merit = _merit(search.problem, fits) + _penalties(model, fits, is_given)
        first, *rest = _preferred(fits, merit, candidates[0] if is_given else None, len(candidates) > _WIDE_KEPT)
        changed = fits.values[first] != base
        others = [(gap, np.where(changed, fits.values[first], other)) for gap, other in others]
        others += [(merit[k] - merit[first], fits.values[k]) for k in rest]
        base = fits.values[first] if fits.converged[first] or not is_given else candidates[0]
        total += merit[first]
    others.sort(key=lambda pair: round(pair[0], 2))  # rounded, so that equals keep their order
    rivals = [values for gap, values in others[:_RIVALS] if gap < _RIVAL_GAP + _RIVAL_GAP_BY_ROW * search.n_rows]
    return Optima(
        base, [values for _, values in others], [base, *rivals], total, search.is_wide, search.is_plain, search.problem
    )


def _penalties(model: CompiledModel, fits: Fits, is_given: bool) -> Array:
    if len(fits.values) == 1:
        return np.zeros(1)
    return _AWKWARD * np.array([_awkwardness(model, values, not is_given) for values in fits.values])


def _awkwardness(model: CompiledModel, beta: Array, wants_convention: bool) -> int:
    """Counts the reasons to prefer another pooled fit that is about as good."""
    is_unusual = wants_convention and not orientation.is_conventional(model, beta)
    is_outside = not model.space.is_within_bounds(beta)
    return int(is_unusual) + int(not orientation.is_consistent(model, beta)) + int(is_outside)


def _preferred(fits: Fits, merit: Array, given: Array | None, is_wide: bool) -> list[int]:
    """The distinct fits, in order. Of those that a wide search finds equal, the one with fewest minus signs leads."""
    is_good = merit <= merit.min() + _LEVEL
    ranked = np.lexsort(((fits.values < 0).sum(axis=1), np.round((merit - merit.min()) / _TIED)))
    if given is not None and not is_good[0]:
        distance = np.abs((fits.values - given) / np.where(given != 0, given, np.inf)).sum(axis=1)
        order = [int(np.argmin(np.where(is_good, distance, np.inf)))]
    else:
        order = [int(ranked[0] if is_wide and given is None else np.argmax(is_good))]
    values = fits.values
    gaps = np.abs(values[:, None] - values)
    is_same = np.all(gaps <= _SAME * np.abs(values[:, None]) + _SAME_NEAR_ZERO * np.abs(values), axis=2)
    for k in ranked[(np.isfinite(merit) & fits.converged)[ranked]].tolist():
        if not is_same[k, order].any():
            order.append(k)
    return order
