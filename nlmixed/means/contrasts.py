"""The usual sets of contrasts, with emmeans' names, order and signs, and the user's own."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.errors import ModelError, listing, require_choice
from nlmixed.means.grid import MOST_CHOICES, chosen_levels

# Each with its default adjustment.
METHODS = {
    "pairwise": "tukey",
    "revpairwise": "tukey",
    "trt.vs.ctrl": "dunnett",
    "trt.vs.ctrl1": "dunnett",
    "trt.vs.ctrlk": "dunnett",
    "dunnett": "dunnett",
    "consec": "mvt",
    "poly": "none",
    "eff": "fdr",
}
MOST_WEIGHTS = 20_000_000  # contrasts times means
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_SUMS_TO_ZERO = 1e-6  # relative: allows for thirds that were typed as 0.3333333


class Levels(NamedTuple):
    """The means that one set of contrasts compares."""

    name: str
    texts: Sequence[str]  # as they stand in a contrast's label
    labels: Sequence[Any]  # as the user gives them


class Contrasts(NamedTuple):
    matrix: Array  # (contrasts, means)
    labels: Sequence[str]
    adjustment: str = "none"
    are_pairs: bool = False  # all of them

    @property
    def sum_to_zero(self) -> bool:
        return bool(np.all(np.abs(self.matrix.sum(axis=1)) <= _SUMS_TO_ZERO * np.abs(self.matrix).sum(axis=1)))


def read_contrasts(method: Any, levels: Levels, ref: Any, minus: str) -> Contrasts:
    """`minus` joins the two sides of a label."""
    if ref is not None and not (isinstance(method, str) and method in ("trt.vs.ctrl", "dunnett")):
        raise ModelError("`ref` names the control of method='trt.vs.ctrl'. Use that method, or leave `ref` out.")
    if not isinstance(method, str):
        return _custom(method, levels)
    require_choice("method", method, METHODS)
    n = len(levels.texts)
    if n < 2:
        raise ModelError(
            "A contrast needs two or more means, and there is one. Name a factor, or give a covariate several "
            "values with `at`."
        )
    require_size(math.comb(n, 2) if "pairwise" in method else n, n)
    if method == "poly":
        return _polynomials(n)
    if method == "eff":
        return Contrasts(np.eye(n) - 1 / n, [f"{text} effect" for text in levels.texts], METHODS[method])
    pairs = _pairs(method, levels, ref)
    identity = np.eye(n)
    matrix = np.array([identity[first] - identity[second] for first, second in pairs])
    texts = [f"({text})" if re.search(r"[-+*/]", text) else text for text in levels.texts]
    labels = [f"{texts[first]} {minus} {texts[second]}" for first, second in pairs]
    return Contrasts(matrix, labels, METHODS[method], len(pairs) == math.comb(n, 2))


def require_size(n_contrasts: int, n_means: int) -> None:
    if n_contrasts * n_means > MOST_WEIGHTS:
        raise ModelError(
            f"{n_contrasts:,} contrasts of {n_means:,} means are too many. Choose fewer levels with `at`, or compare "
            "them with a control."
        )


def _pairs(method: str, levels: Levels, ref: Any) -> list[tuple[int, int]]:
    places = range(len(levels.texts))
    if method == "pairwise":
        return list(combinations(places, 2))
    if method == "revpairwise":
        return [(later, earlier) for later in places for earlier in range(later)]
    if method == "consec":
        return [(later, earlier) for earlier, later in pairwise(places)]
    control = places[-1] if method == "trt.vs.ctrlk" else 0
    if ref is not None:
        control, *others = chosen_levels(levels.name, [ref] if isinstance(ref, tuple) else ref, levels.labels).tolist()
        if others:
            raise ModelError("`ref` must be one level. To compare with the average of several, give the weights.")
    return [(place, control) for place in places if place != control]


def _polynomials(n: int) -> Contrasts:
    """For equally spaced levels, in the smallest whole numbers, by the recurrence of the discrete Chebyshev family."""
    centred = np.array([Fraction(2 * k - n + 1, 2) for k in range(n)])
    before = centred * 0 + 1
    current = centred
    rows = []
    for degree in range(1, min(n - 1, len(_DEGREES)) + 1):
        whole = current * math.lcm(*(weight.denominator for weight in current))
        rows.append((whole / math.gcd(*map(int, whole))).astype(float))
        ratio = Fraction(degree**2 * (n**2 - degree**2), 4 * (4 * degree**2 - 1))
        following = centred * current - ratio * before
        before = current
        current = following
    return Contrasts(np.array(rows), _DEGREES[: len(rows)])


def _custom(given: Any, levels: Levels) -> Contrasts:
    if isinstance(given, pd.DataFrame):  # as in emmeans, a column is a contrast
        is_labelled = not isinstance(given.index, pd.RangeIndex)
        given = {name: weights if is_labelled else weights.to_numpy() for name, weights in given.items()}
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            f"`method` must be one of {listing(list(METHODS), len(METHODS))}, or a dict of weights by the contrast's "
            "name, as in {'a against b and c': [1, -0.5, -0.5]}."
        )
    matrix = np.array([_weights(str(name), weights, levels) for name, weights in given.items()])
    return Contrasts(matrix, [str(name) for name in given])


def _weights(name: str, given: Any, levels: Levels) -> Array:
    """From a weight for each mean, or from a dict by level in which the others are 0."""
    n = len(levels.texts)
    is_labelled = isinstance(given, Mapping | pd.Series) and not isinstance(getattr(given, "index", 0), pd.RangeIndex)
    places = chosen_levels(levels.name, list(given.keys()), levels.labels) if is_labelled else np.arange(n)
    try:
        values = np.asarray(list(given.values()) if isinstance(given, Mapping) else given, float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if values.shape != places.shape or not np.isfinite(values).all() or not values.any():
        raise ModelError(
            f"The contrast {name!r} needs {n} finite weights, not all 0: one for each of "
            f"{listing(levels.labels, MOST_CHOICES)}. A dict by level may leave out those that are 0."
        )
    weights = np.zeros(n)
    weights[places] = values
    return weights
