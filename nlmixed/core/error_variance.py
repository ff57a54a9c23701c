"""A variance function with its strata and parameters, as an expression for log sd."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nlmixed.core.space import Held, ParameterSpace, Role
from nlmixed.design.design import Design
from nlmixed.design.variables import factor_codes, finite, source_of
from nlmixed.errors import ModelError, UnsupportedError, suggestion
from nlmixed.formula import tracing
from nlmixed.formula.array_function import ArrayFunction
from nlmixed.formula.expression import ONE, ZERO, Expr, by_code, coefficient, column, log, parameter, substitute
from nlmixed.formula.labels import level_text, match
from nlmixed.formula.snapshot import snapshot
from nlmixed.formula.syntax import Syntax
from nlmixed.specification.error_model import Weighting
from nlmixed.specification.random_effects import group_name
from nlmixed.structures.text import literal, numbers

Fitted = Callable[[int], Expr]  # the fitted value with this many levels of random effects


class VarianceTerm:
    def __init__(self, weighting: Weighting, outcome: int, design: Design, space: ParameterSpace) -> None:
        self.structure, self.outcome = weighting.structure, outcome
        self.name = self.structure._name()
        rows, translator = design.view([outcome]), design.translator
        y = rows.array(design.responses[outcome].y)
        self.fitted_levels: set[int] = set()
        self.covariate, typical = ONE, y
        if weighting.covariate is not None:
            marked = self._mark_fitted(weighting.covariate, len(design.levels))
            if self.fitted_levels:
                names = [f"fitted {level}" for level in self.fitted_levels]
                self.covariate = translator.with_parameters(names)(marked)
            else:
                self.covariate = finite(marked, translator, rows)
                typical = rows.array(self.covariate)
        parameters = self.structure._parameters(float(np.abs(typical).mean()) or 1.0, float(y.std()))

        code, self.strata = ZERO, [""]
        if weighting.strata:
            codes = factor_codes(group_name(weighting.strata), source_of(weighting.strata, translator), rows)
            code, self.strata = column(codes), [level_text(level) for level in codes.levels]
        starts = self._by_place(self.structure._starts(), [p.name for p in parameters])
        held = self._by_place(self.structure.fixed, [p.name for p in parameters])
        self.starts: Held = {}
        self.reference = reference = self._reference({*starts, *held})
        # A fixed part that is not 0 sets the scale of the others, and so leaves sigma to be estimated.
        self.replaces_sigma = self.structure._replaces_sigma and not any(held.values())
        suffix = [design.spec.outcomes[outcome].name] if len(design.spec.outcomes) > 1 else []
        values = []
        for k, own in enumerate(parameters):
            by_stratum: list[Any] = []
            for s, stratum in enumerate(self.strata):
                if s == reference:
                    by_stratum.append(own.start)
                    continue
                tags = ", ".join(suffix + [stratum] * bool(weighting.strata))
                name = f"{self.name}.{own.name}" + (f"[{tags}]" if tags else "")
                place = space.add([own], [name + "'" * space.names.count(name)], Role.VARIANCE_FUNCTION).where.start
                by_stratum.append(own._constrain(coefficient(place)))
                self.starts |= {place: (starts | held)[k, s]} if (k, s) in starts | held else {}
                space.held |= {place: held[k, s]} if (k, s) in held else {}
            values.append(by_code(code, by_stratum))
        self.places = range(space.size - len(parameters) * (len(self.strata) - (reference is not None)), space.size)
        args = [self.covariate, *values]
        if self.structure._is_built_in():
            sd = tracing.call(ArrayFunction(self.name, self.structure.sd, [None] * len(args)), args, None)
        else:
            sd = translator.user_call(ArrayFunction(self.name, snapshot(self.structure.sd), [None] * len(args)), args)
        self._log_sd = log(sd)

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
