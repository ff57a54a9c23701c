"""Candidate fixed effects: the user's, the self-starting rules', and draws on the data's scales."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.formula.expression import ONE, Expr, column, leaves

_NEARBY = 24  # draws around a known start
WIDE = 600  # and in a wide search
MOVED_SHARE = 0.7  # of the fixed effects, each by a factor of up to 2
_REDRAWN_SHARE = 0.5  # of the draws, in which a parameter that has a value gets one on the data's scales instead
_RULE_ROWS = 5000  # are enough for a self-starting rule
# A draw on the data's scales.
_QUANTILES = (0.1, 0.5, 1)  # of a column's absolute values, that stand for its magnitude
_POWERS = np.array([[1, 0], [1, 0], [-1, 0], [-1, 0], [1, -1], [-1, -1], [0, 0], [0, 0]])  # of two magnitudes
_SCATTER = 0.8  # the sd of the log of a random factor
_LOG_SHARE = 0.35  # of the draws, which take the logarithm
_POSITIVE_SHARE = 0.5  # which stay as they are; the rest change their sign


def parameter_places(model: CompiledModel, name: str) -> list[int]:
    """Of the parameter's fixed effects."""
    return [k for k, c in enumerate(model.design.fixed) if c.parameter == name]


def level_places(model: CompiledModel, places: list[int]) -> list[int]:
    """Those of a parameter's fixed effects that set its level: its intercept, or else its first term."""
    fixed = model.design.fixed
    return [k for k in places if fixed[k].term == fixed[places[0]].term]


def covariates(model: CompiledModel, outcome: int) -> list[Expr]:
    """The numbers that an outcome's curve reads from the data."""
    keys = leaves([model.spec.outcomes[outcome].curve], "column")
    of_doses = [key for key in keys if isinstance(key, tuple) and key[-1] in ("since", "amount", "time")]
    return [column(key) for key in keys if isinstance(key, str) or key in of_doses]


class Candidates:
    """`given` has the known fixed effects, and `target` the response on the predictor's scale."""

    def __init__(self, model: CompiledModel, given: Held, held: Held, target: Array, seed: int) -> None:
        self.model = model
        self.held = held
        self.target = target
        self.rng = np.random.default_rng(seed)
        by_parameter = {name: parameter_places(model, name) for name in model.spec.fixed}
        self.levels = {name: level_places(model, places) for name, places in by_parameter.items() if places}
        self.is_known = {name: any(k in given for k in places) for name, places in self.levels.items()}

    def around(self, base: Array, names: list[str], outcome: int, wide: bool) -> tuple[Array, int]:
        """The base itself, the self-starting rules, then random draws; and how many come before the draws."""
        unknown = [name for name in names if not self.is_known[name]]
        ruled = self._ruled(base, names, outcome)
        needs_search = wide or any(name not in self._ruled_names(outcome) for name in unknown)
        origins = np.array(ruled if unknown and ruled else [base, *ruled])
        draws = origins[self.rng.integers(len(origins), size=WIDE if needs_search else _NEARBY)]
        draws *= 2 ** (self.rng.uniform(-1, 1, draws.shape) * (self.rng.random(draws.shape) < MOVED_SHARE))
        if needs_search:
            self._redraw(draws, names, outcome, bool(ruled))
        searched = {k for k, c in enumerate(self.model.design.fixed) if c.parameter in names and k not in self.held}
        others = [k for k in range(len(base)) if k not in searched]
        candidates = np.vstack([origins, draws])
        candidates[:, others] = base[others]
        return candidates, len(origins)

    def _redraw(self, draws: Array, names: list[str], outcome: int, has_rules: bool) -> None:
        """Puts values on the data's scales in the parameters' levels."""
        scales = self._scales(outcome)
        for name in names:
            is_drawn = self.rng.random(len(draws)) < (_REDRAWN_SHARE if self.is_known[name] or has_rules else 1)
            values = self._draw(scales, len(draws))
            for k in self.levels[name]:
                size = 1 if self.model.design.fixed[k].column is ONE else self._column_size(k)
                draws[is_drawn, k] = values[is_drawn] / size

    def _column_size(self, k: int) -> float:
        return float(np.nanmax(np.abs(self.model.rows.values(self.model.design.fixed[k].column)))) or 1.0

    def _uses(self, outcome: int) -> list[Any]:
        names = self.model.design.uses[outcome]
        return [
            use
            for use in self.model.spec.translator.self_starts
            if all(p.is_data or p.op == "parameter" and p.value in names for p in use.parameters)
            and all(x.is_data for x in use.inputs)
        ]

    def _ruled_names(self, outcome: int) -> set[str]:
        return {p.value for use in self._uses(outcome) for p in use.parameters if p.op == "parameter"}

    def _ruled(self, base: Array, names: list[str], outcome: int) -> list[Array]:
        """The base with each guess of each self-starting rule."""
        rows = self.model.rows
        entries = np.flatnonzero(rows.outcome == outcome)
        if len(entries) > _RULE_ROWS:
            entries = self.rng.choice(entries, _RULE_ROWS)
        found = []
        for use in self._uses(outcome):
            with np.errstate(all="ignore"):
                guesses = use.curve.rule(self.target[entries], *(rows.values(x)[entries] for x in use.inputs))
            for guess in guesses:
                found.append(base.copy())
                for p, value in zip(use.parameters, guess, strict=True):
                    if p.op == "parameter" and p.value in names:
                        found[-1][self.levels[p.value]] = value if np.isfinite(value) else 1.0
        return found

    def _scales(self, outcome: int) -> Array:
        """Magnitudes that a parameter may have: of the response and the covariates, and their products and ratios."""
        rows = self.model.rows
        arrays = [rows.columns.array(data) for data in covariates(self.model, outcome)]
        sizes = []
        for values in (self.target[rows.outcome == outcome], *arrays):
            values = np.abs(values[np.isfinite(values) & (values != 0)])
            sizes.append(np.quantile(values, _QUANTILES) if len(values) else np.ones(len(_QUANTILES)))
        return np.array(sizes)

    def _draw(self, scales: Array, n: int) -> Array:
        """A magnitude from the data, or its logarithm, with a random factor and sign; or a number near 1."""
        rng = self.rng
        picked = scales[rng.integers(len(scales), size=(2, n)), rng.integers(len(_QUANTILES), size=(2, n))]
        powers = _POWERS[rng.integers(len(_POWERS), size=n)].T
        size = np.prod(picked**powers, axis=0) * np.exp(rng.normal(0, _SCATTER, n))
        kind = rng.random(n)
        signed = np.where(kind < 1 - _POSITIVE_SHARE, -size, size)
        return np.where(kind < _LOG_SHARE, np.log(size), signed)
