"""A variance function with its strata and parameters, as an expression for log sd."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from nlmixed.core.space import Held, ParameterSpace, Role
from nlmixed.design.columns import Columns
from nlmixed.design.design import Design
from nlmixed.design.variables import factor_codes, finite, source_of
from nlmixed.errors import ModelError, UnsupportedError, suggestion
from nlmixed.formula import tracing
from nlmixed.formula.array_function import ArrayFunction
from nlmixed.formula.expression import ONE, ZERO, Expr, Value, by_code, coefficient, column, log, parameter, substitute
from nlmixed.formula.labels import level_text, match
from nlmixed.formula.snapshot import snapshot
from nlmixed.formula.syntax import Syntax
from nlmixed.specification.error_model import Weighting
from nlmixed.specification.random_effects import group_name
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.text import literal, numbers

Fitted = Callable[[int], Expr]  # the fitted value with this many levels of random effects


class VarianceTerm:
    def __init__(self, weighting: Weighting, outcome: int, design: Design, space: ParameterSpace) -> None:
        self.structure = weighting.structure
        self.outcome = outcome
        self.name = self.structure._name()
        self.fitted_levels: set[int] = set()
        self.starts: Held = {}
        rows = design.view([outcome])
        y = rows.array(design.responses[outcome].y)
        self.covariate = self._covariate(weighting.covariate, design, rows)
        typical = y if weighting.covariate is None or self.fitted_levels else rows.array(self.covariate)
        parameters = self.structure._parameters(float(np.abs(typical).mean()) or 1.0, float(y.std()))

        code = ZERO
        self.strata = [""]
        if weighting.strata:
            codes = factor_codes(group_name(weighting.strata), source_of(weighting.strata, design.translator), rows)
            code = column(codes)
            self.strata = [level_text(level) for level in codes.levels]
        of_outcome = [design.spec.outcomes[outcome].name] if len(design.spec.outcomes) > 1 else []
        tags = [[*of_outcome, stratum] for stratum in self.strata] if weighting.strata else [of_outcome]
        first = space.size
        values = [by_code(code, by_stratum) for by_stratum in self._add_parameters(parameters, tags, space)]
        self.places = range(first, space.size)
        self._log_sd = log(self._sd([self.covariate, *values], design))

    def _covariate(self, node: Syntax | None, design: Design, rows: Columns) -> Expr:
        if node is None:
            return ONE
        marked = self._mark_fitted(node, len(design.levels))
        if not self.fitted_levels:
            return finite(marked, design.translator, rows)
        return design.translator.with_parameters([f"fitted {level}" for level in self.fitted_levels])(marked)

    def _add_parameters(
        self, parameters: Sequence[Parameter], tags: list[list[str]], space: ParameterSpace
    ) -> list[list[Value]]:
        """Each parameter's value in each stratum. `tags` has what tells their names apart, by stratum."""
        names = [p.name for p in parameters]
        starts = self._by_place(self.structure._starts(), names)
        held = self._by_place(self.structure.fixed, names)
        given = starts | held
        self.reference = self._reference(set(given))
        # A fixed part that is not 0 sets the scale of the others, and so leaves sigma to be estimated.
        self.replaces_sigma = self.structure._replaces_sigma and not any(held.values())
        values: list[list[Value]] = [[p.start] * len(tags) for p in parameters]
        for (k, p), (s, tag) in product(enumerate(parameters), enumerate(tags)):
            if s == self.reference:
                continue
            name = f"{self.name}.{p.name}[{', '.join(tag)}]" if any(tag) else f"{self.name}.{p.name}"
            place = space.add([p], [name + "'" * space.names.count(name)], Role.VARIANCE_FUNCTION).where.start
            values[k][s] = p._constrain(coefficient(place))
            if (k, s) in given:
                self.starts[place] = given[k, s]
            if (k, s) in held:
                space.held[place] = held[k, s]
        return values

    def _sd(self, args: list[Expr], design: Design) -> Expr:
        keys = [None] * len(args)
        if self.structure._is_built_in():
            return tracing.call(ArrayFunction(self.name, self.structure.sd, keys), args, None)
        return design.translator.user_call(ArrayFunction(self.name, snapshot(self.structure.sd), keys), args)

    def _mark_fitted(self, node: Syntax, n_levels: int) -> Syntax:
        """The covariate with a name in place of each call of fitted(.)."""
        if node.is_call("resid", "residuals"):
            raise UnsupportedError("A variance that depends on the residuals has no likelihood. Use fitted(.).")
        if not node.is_call("fitted"):
            args = tuple(self._mark_fitted(arg, n_levels) for arg in node.args)
            return Syntax(node.kind, node.value, args, node.keys, node.position, node.source)
        given = node.bind(["object", "level"]).get("level")
        level = n_levels if given is None else literal(given, {})
        if level not in range(n_levels + 1):
            raise node.error(f"The level of fitted(.) must be a whole number from 0 to {n_levels}.")
        self.fitted_levels.add(int(level))
        return Syntax("name", f"fitted {int(level)}")

    def _by_place(self, given: Any, names: list[str]) -> dict[tuple[int, int], float]:
        """Values by (parameter, stratum), from a number, a list, or dicts by parameter and by stratum."""
        if given is None or given is False:
            return {}
        if given is True or not names:
            raise ModelError(f"{self.name} takes no such value. To hold a parameter, write its value: fixed = 0.5.")
        if not isinstance(given, Mapping) or not set(given) <= set(names):
            values = [given] if len(names) == 1 else numbers(given, f"The values of {self.name}")
            if len(values) != len(names):
                raise ModelError(f"{self.name} has the parameters {', '.join(names)}. Give their values by name.")
            given = dict(zip(names, values, strict=True))
        found = {}
        for name, value in given.items():
            if value is None:
                continue
            flat = numbers(value, f"The {name} of {self.name}")
            strata = (
                list(map(str, value)) if isinstance(value, Mapping) else self.strata[self.structure._has_reference :]
            )
            if len(flat) not in (1, len(strata)):
                raise ModelError(f"{self.name} needs one {name}, or one for each of its {len(strata)} strata.")
            for stratum, number in zip(strata, flat * len(strata), strict=False):
                if (place := int(match([stratum], self.strata)[0])) < 0:
                    raise ModelError(f"{stratum!r} is not a stratum of {self.name}. {suggestion(stratum, self.strata)}")
                found[names.index(name), place] = number
        return found

    def _reference(self, given: set[tuple[int, int]]) -> int | None:
        """The first stratum that has no value of its own."""
        if not self.structure._has_reference:
            return None
        for s in range(len(self.strata)):
            if (0, s) not in given:
                return s
        raise ModelError(f"One stratum of {self.name} is the reference, with a ratio of 1. Leave its value out.")

    def log_sd(self, fitted: Fitted) -> Expr:
        return substitute(self._log_sd, {parameter(f"fitted {k}"): fitted(k) for k in self.fitted_levels})
