"""A specification compiled against its data. It holds no algorithm and no estimate."""

from __future__ import annotations

import math
import pickle
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nlmixed._kernels.conditional import Density
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.equations import Equations
from nlmixed.core.error_correlation import ErrorCorrelation
from nlmixed.core.fixed_bounds import set_bounds
from nlmixed.core.joint import Joint, slope_outputs
from nlmixed.core.space import Array, ParameterSpace, Role, ScalarBlock
from nlmixed.design.design import Design, design_of
from nlmixed.design.doubts import doubts_about
from nlmixed.design.rows import Rows, supplied_column
from nlmixed.design.table import Index, Table
from nlmixed.errors import DataError, DataWarning, ModelError, UnsupportedError, warn
from nlmixed.formula.array_function import are_same, changed
from nlmixed.formula.expression import Expr, column, leaves
from nlmixed.formula.labels import level_text
from nlmixed.formula.syntax import quoted
from nlmixed.specification.specification import used_env
from nlmixed.structures.tails import Normal
from nlmixed.structures.text import number

Supplied = Mapping[Hashable, Array]
_SINGULAR = 1e-7  # relative: a smaller direction of a correlation's factor is a variance of 0
NORMAL_TAILS = (False, (Normal._kind, 0.0, 0.0), (Normal._kind, 0.0, 0.0))


class CompiledModel:
    def __init__(
        self, kind: str, formula: Any, data: Any, options: Mapping[str, Any], as_version_1: bool = False
    ) -> None:
        self._assemble(design_of(kind, formula, Table(data, as_version_1), options))
        self.design.require_defined()
        self.doubts = doubts_about(self.design)
        self.design.table.forget_codes()
        for doubt in self.doubts:
            warn(doubt, DataWarning)

    @classmethod
    def of_design(cls, design: Design, doubts: list[str]) -> CompiledModel:
        model = cls.__new__(cls)
        model._assemble(design)
        model.doubts = doubts
        return model

    def with_data(
        self, design: Design, equations: Equations, correlated: CorrelatedRows, stratum: Index | None
    ) -> CompiledModel:
        """The same parameters and structures, over the rows of another design."""
        twin = CompiledModel.__new__(CompiledModel)
        twin._take(design)
        twin.equations = equations
        twin.correlated = correlated
        twin.stratum = stratum
        twin.space = self.space
        twin.correlation = self.correlation
        twin.given_starts = self.given_starts
        twin.tail_blocks = self.tail_blocks
        twin.doubts = self.doubts
        return twin

    def __copy__(self) -> CompiledModel:
        """Or `copy.copy` would compile the model again, as unpickling does."""
        return self.with_data(self.design, self.equations, self.correlated, self.stratum)

    def _take(self, design: Design) -> None:
        self.design = design
        self.spec = design.spec
        self.rows = design.rows
        self._by = list(dict.fromkeys(block.by for block in design.blocks if block.by))
        self._stratum_shape = [len(codes.levels) for codes in self._by]

    def _assemble(self, design: Design) -> None:
        self._take(design)
        self.space = space = ParameterSpace(
            [c.name for c in design.fixed], len(design.effects), math.prod(self._stratum_shape)
        )
        self._add_covariances()
        self.stratum = self.strata_of(self.rows)
        self.equations = Equations(design, space)
        self.equations.add_sigmas()
        self.correlation = ErrorCorrelation(design, space)
        self.correlated = CorrelatedRows(self.correlation, self.rows, is_fitted=True)
        self.given_starts = self.correlation.starts | self.equations.add_variances()
        self.tail_blocks = self._add_tails()
        if self.spec.tails.is_skewed:
            self._add_skewness()
        set_bounds(design, space)
        if "sigma" in self.spec.options:
            if len(space.sigmas) != 1:
                raise ModelError(
                    "`sigma` holds the one residual scale, and this model has none or several. Use `hold`."
                )
            space.held[space.sigmas[0]] = number(self.spec.options["sigma"], "sigma")
        if space.held or self.given_starts:
            space.impose(space.default(), self.given_starts | space.held)
        self._check_dosing()

    def recipe(self) -> dict[str, Any]:
        """The arguments that compile this model again."""
        spec = self.spec
        options = dict(spec.options)
        if not spec.is_linear and "fixed" not in options and "start" in options:  # which may not name them all
            in_curves = leaves([outcome.curve for outcome in spec.outcomes], "parameter")
            options["fixed"] = " + ".join(quoted(name) for name in spec.fixed if name in in_curves) + " ~ 1"
        recipe = {"kind": spec.kind, "formula": spec.formula, "data": self.design.table.frame, "options": options}
        return recipe | {"as_version_1": spec.as_version_1}

    def _fingerprints(self) -> dict[str, Array]:
        """By name, some values of each function and structure of the user's own."""
        found: dict[str, Array] = {}
        calls = {(f.name, f.probes.tobytes()): f for f in self.spec.translator.functions}  # some are read twice
        for function in calls.values():
            found[function.name] = np.append(found.get(function.name, []), function.fingerprint)
        if (serial := self.spec.serial) and not serial.structure._is_built_in():
            distances = self.correlation.spacing.typical * np.arange(1.0, 4)
            found[serial.structure._name()] = self.correlation.serial_values(self.space.default(), distances, False)[0]
        return found

    def __getstate__(self) -> dict[str, Any]:
        """Expressions and kernels cannot be pickled, so they are compiled again on loading.

        The model's copies of the user's functions go by value, with what they read.
        """
        state = self.recipe()
        state |= {"fingerprints": self._fingerprints(), "dropped": self.design.aliasing.dropped}
        if "env" in state["options"]:
            import cloudpickle

            state["env"] = cloudpickle.dumps(used_env(self.spec.formula, self.spec.options))
            del state["options"]["env"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = state["options"] | ({"env": pickle.loads(state["env"])} if "env" in state else {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            as_version_1 = state.get("as_version_1", True)
            CompiledModel.__init__(self, state["kind"], state["formula"], state["data"], options, as_version_1)
            if self.design.aliasing.dropped and not state.get(
                "dropped"
            ):  # pickled when such columns could only be held
                options["aliased"] = "raise"
                CompiledModel.__init__(self, state["kind"], state["formula"], state["data"], options, as_version_1)
        found = self._fingerprints()
        for name, values in state.get("fingerprints", {}).items():
            if not are_same(found[name], values):
                raise changed(name)

    def _add_covariances(self) -> None:
        for block in self.design.blocks:
            group = self.design.levels[block.level].name
            choices = [(group, np.arange(self.space.n_strata))]
            if block.by:
                level_of_stratum = np.indices(self._stratum_shape)[self._by.index(block.by)].ravel()
                labels = [f"{group}[{level_text(level)}]" for level in block.by.levels]
                choices = [(label, np.flatnonzero(level_of_stratum == k)) for k, label in enumerate(labels)]
            for label, strata in choices:
                names = [c.name for c in block.effects]
                self.space.add_covariance(
                    block.spec.pattern,
                    names,
                    label,
                    level=block.level,
                    span=block.span,
                    strata=strata,
                    start=block.spec.start,
                )

    def strata_of(self, rows: Rows, level: int = 0) -> Index | None:
        """Which D each subject has, or each group of another level. None if there is one for all."""
        if not self._by:
            return None
        firsts = rows.grouping.first_entries(level)
        codes = [rows.values(column(by))[firsts].astype(np.intp) for by in self._by]
        return np.ravel_multi_index(codes, self._stratum_shape)

    def strata_at(self, level: int, rows: Rows | None = None) -> Index:
        """The same with zeros for None, in the fitted rows or others."""
        rows = rows or self.rows
        found = self.strata_of(rows, level)
        return np.zeros(rows.grouping.counts[level], np.intp) if found is None else found

    @property
    def is_crossed(self) -> bool:
        """Whether groups cross or are related, so that the rows do not fall into independent subjects."""
        return self.design.is_crossed

    def require_subjects(self, what: str, remedy: str) -> None:
        if self.is_crossed:
            raise UnsupportedError(
                f"{what} needs independent subjects, and crossed or related groups leave none. {remedy}"
            )

    @property
    def is_normal(self) -> bool:
        """Whether the responses and the random effects are jointly normal."""
        return self.equations.is_linear_in_effects and self.spec.tails.is_normal

    @property
    def n_dimensions(self) -> int:
        """Of the largest subject's integral. Skewness adds one, for its half-normal part."""
        return int(self.rows.layout.most_effects) + (self.space.skew is not None)

    def _add_tails(self) -> list[ScalarBlock]:
        tails = self.spec.tails
        blocks = []
        for option, distribution in (
            ("dist" if tails.is_shared else "resid_dist", tails.errors),
            ("re_dist", tails.effects),
        ):
            pairs = distribution._parameters()
            blocks.append(self.space.add([p for p, _ in pairs], [f"{option}.{p.name}" for p, _ in pairs], Role.TAIL))
            for place, (parameter, value) in enumerate(pairs, blocks[-1].where.start):
                if value is not None:
                    self.space.held[place] = number(value, f"The {parameter.name} of {option}")
        return blocks

    def _add_skewness(self) -> None:
        design = self.design
        if any(block.by for block in design.blocks if block.level == 0):
            raise UnsupportedError("Skewed random effects have one covariance matrix for all subjects. Leave `by` out.")
        if self.equations.is_jointly_censored:
            raise UnsupportedError(
                "With censoring, skewed random effects need independent normal errors. Give the distribution as "
                "`re_dist`, and leave out any correlation."
            )
        self.space.add_skewness([effect.name for effect in design.effects_of(0)], design.levels[0].name)

    def _check_dosing(self) -> None:
        for node, expression in self.spec.translator.constant_in_subject:
            if not all(map(self.rows.is_constant_within, self.design.parameter_columns(expression))):
                raise UnsupportedError(
                    f"{node.value} needs parameters that stay the same within a subject, but a covariate of theirs "
                    "changes or is missing in a dose row. Use its baseline value in every row."
                )
        if self.rows.order.schedule and len(self.spec.outcomes) == 1:
            covariates = self.design.parameter_columns(self.spec.outcomes[0].curve)
            if not self.spec.as_version_1:  # a factor's columns would read a missing level as the reference
                covariates += [column(key) for key in leaves(covariates, "column")]
            for data in covariates:
                if (is_missing := np.isnan(self.rows.columns.array(data))).any():
                    raise DataError(
                        f"A covariate is missing in dose {self.rows.columns.rows_text(is_missing)}. Fill it in: "
                        "a dose cannot be dropped without changing every later concentration."
                    )

    def tails(self, x: Array) -> tuple[Any, ...]:
        """As mixtures.pyx reads them: whether they share a weight, then the errors' and the effects' mixtures."""
        spec = self.spec.tails
        mixtures = []
        for distribution, block in zip((spec.errors, spec.effects), self.tail_blocks, strict=True):
            values = block.working(x)
            padding = [0.0] * (2 - len(values))  # it has up to two parameters
            mixtures.append((distribution._kind, *values, *padding))
        return spec.is_shared, *mixtures

    def effects(self, x: Array, u: Array, rows: Rows | None = None) -> Array:
        """b = L u, from spherical effects."""
        rows = rows or self.rows
        b = np.empty_like(u)
        for level, factors in enumerate(self._factors_by_level(x)):
            places = rows.places[level]
            if not self._by:
                b[places] = u[places] @ factors[0].T
            else:
                b[places] = np.einsum("nij,nj->ni", factors[self.strata_at(level, rows)], u[places])
        return b

    def _factors_by_level(self, x: Array) -> list[Array]:
        """Each level's part of L, as an array (strata, effects, effects)."""
        factor = self.space.factor(x)
        return [factor[:, span, span] for span in self.design.spans]

    def spherical(self, x: Array, b: Array) -> Array:
        """The u of b = L u. Where D is singular it is the shortest of those that come nearest, whatever the units."""
        u = np.empty_like(b)
        for level, factors in enumerate(self._factors_by_level(x)):
            places = self.rows.places[level]
            sd = np.linalg.norm(factors, axis=2, keepdims=True)
            sd[sd == 0] = 1
            inverse = np.linalg.pinv(factors / sd, _SINGULAR) / sd.transpose(0, 2, 1)
            u[places] = np.einsum("nij,nj->ni", inverse[self.strata_at(level)], b[places])
        return u

    def fitted_columns(self, x: Array, b: Array | None, rows: Rows | None = None) -> Supplied:
        """The predictors that `frozen_log_sd` reads."""
        levels = self.equations.frozen_levels
        if not levels:
            return {}
        values = (rows or self.rows).evaluate([self.equations.predictor(level) for level in levels], x, b)
        return {supplied_column("fitted", level).value: row for level, row in zip(levels, values, strict=True)}

    @cached_property
    def _outputs(self) -> dict[int, tuple[Joint, list[Expr], dict[str, int]]]:
        return {}

    def density(
        self,
        x: Array,
        joint: Joint,
        tails: Any,
        supplied: Supplied | None = None,
        over: CorrelatedRows | None = None,
        with_slopes: bool = True,
    ) -> Density | None:
        """The kernel's view of p(y, u) at x, on the fitted rows or `over` others. None if x is not admissible.

        The effects are symmetric here. For a skewed model that is only a working density: see unfolded.py.
        """
        self.require_subjects("This", "The manual's page on crossed random effects lists what works with them.")
        stratum = self.stratum if over is None else self.strata_of(over.rows)
        over = over or self.correlated
        whitener = over.whitener(x, with_slopes)
        if not whitener.is_valid:
            return None
        if id(joint) not in self._outputs:  # the entry keeps `joint` alive, so that its id stays its own
            self._outputs[id(joint)] = joint, *slope_outputs(joint, self.equations.effects)
        _, outputs, slots = self._outputs[id(joint)]
        return Density(over.rows.bind(outputs, supplied), slots, whitener, x, self.space.factor(x), stratum, tails)
