"""Tables of Wald tests: of each term, and of each pair of a factor's levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from nlmixed.core.space import Array
from nlmixed.design.columns import Codes, names_in
from nlmixed.design.design import Design
from nlmixed.design.matrix import Coefficient
from nlmixed.errors import DataWarning, ModelError, listing, require_alpha, require_choice, suggestion, warn
from nlmixed.formula.expression import evaluate, leaves
from nlmixed.formula.labels import level_text
from nlmixed.inference import wald
from nlmixed.inference.degrees import InnerOuter
from nlmixed.results.hypotheses import f_tail, independent_squares
from nlmixed.results.means import MeansResults

_TYPES = {"sequential": 1, "marginal": 0, "1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}
_SIMULTANEOUS = ("tukey", "mvt")  # the adjustments that use the statistics' joint distribution
_ADJUSTMENTS = (*_SIMULTANEOUS, "holm", "hs", "bonferroni", "sidak", "hommel", "simes-hochberg", "fdr_bh", "fdr_by")
_PAIRS_AT_ONCE = 500  # t_test forms the covariance of all its rows
_HELD = 1e-8  # of a row's size in standard errors: less than this on the estimated coefficients is rounding


class TermResults(MeansResults):
    @property
    def _terms(self) -> dict[str, list[int]]:
        """The places of each term's estimated coefficients."""
        terms: dict[str, list[int]] = {}
        for k, coefficient in enumerate(self._compiled.design.fixed):
            if k not in self._estimate.held:
                terms.setdefault(coefficient.term, []).append(k)
        return terms

    def anova(self, type: int | str = "sequential", *, df: str | None = None) -> pd.DataFrame:
        """An F test of each fixed term, as nlme's anova gives for one fit. `nlmixed.anova` compares fits.

        Parameters
        ----------
        type : {1, 2, 3, "sequential", "marginal"}
            Type 1, or "sequential", tests each term after those before it. Type 2 tests it after all that do not
            contain it, as car's Anova does. Type 3 tests it after all others, with equal weights for the levels of
            the other factors, as lmerTest and SAS do. None of these depends on the contrasts. "marginal" is nlme's
            test that a term's coefficients are 0, which for a term that is also in an interaction does. Other outcomes,
            a zero part, a dispersion formula and thresholds stay in the model, whatever the type.
        df : str, optional
            Other degrees of freedom: see `with_inference`.

        Returns
        -------
        DataFrame
            With the columns df_num, df_denom, F and pvalue. Where df_denom is infinite, F times df_num is the
            chi-squared statistic. A term that the others leave nothing to test has df_num 0.
        """
        name = str(type) if isinstance(type, Integral) else type
        if not isinstance(name, str) or name not in _TYPES:
            raise ModelError(f"type={type!r} is not known. Choose from 1, 2, 3, 'sequential' and 'marginal'.")
        fit = self._with(df=df)
        terms = self._terms
        if np.isnan(fit.bse[[k for places in terms.values() for k in places]]).any():
            raise ModelError("The terms cannot be tested, since some fixed effects have no standard error.")
        number = _TYPES[name]
        by_term = self._coefficient_rows(is_sequential=number == 1) if number < 2 else self._invariant_rows(number)
        table = [fit._term_test(matrix, terms.get(term, [])) for term, matrix in by_term.items()]
        return pd.DataFrame(table, pd.Index(by_term, name="term"), ["df_num", "df_denom", "F", "pvalue"])

    def _coefficient_rows(self, is_sequential: bool) -> dict[str, Array]:
        """By term, the hypothesis that its coefficients are 0: in this model, or in the one that ends with it."""
        terms = self._terms
        rows = np.eye(self.k_fe)
        estimated = [k for places in terms.values() for k in places]
        for predictor in _by_predictor(self._compiled.design, estimated) if is_sequential else ():
            # With C = U U' and U upper triangular, row k of U^-1 tests coefficient k in the model that ends with it.
            block = np.ix_(predictor, predictor)
            upper = np.linalg.cholesky(self._estimate.covariance[block][::-1, ::-1])[::-1, ::-1]
            rows[block] = np.triu(np.linalg.inv(upper))
        return {term: rows[places] for term, places in terms.items()}

    def _invariant_rows(self, type: int) -> dict[str, Array]:
        """By term, the hypothesis of type 2 or 3. As in the other tables, a held coefficient is an offset."""
        from nlmixed.means.terms import hypotheses

        design = self._compiled.design
        is_free = self._has_error[: self.k_fe]
        covariance = np.where(np.outer(is_free, is_free), self._estimate.covariance[: self.k_fe, : self.k_fe], 0)
        held_terms = {c.term for c in design.fixed} - set(self._terms)
        found = {}
        for term, rows in hypotheses(design, type, covariance).items():
            if term not in held_terms:
                free_rows = rows * is_free
                sizes = np.abs(free_rows) @ np.sqrt(covariance.diagonal())
                found[term] = free_rows[sizes > (0 if is_free.all() else _HELD * sizes.max(initial=0))]
        return found

    def _term_test(self, rows: Array, places: list[int]) -> tuple[int, float, float, float]:
        if not len(rows):
            return 0, math.nan, math.nan, math.nan
        matrix = np.pad(rows, [(0, 0), (0, len(self._names) - self.k_fe)])
        chi2, matrix = independent_squares(
            matrix, matrix @ self.params, wald.quadratic(matrix, self._reported_covariance)
        )
        rule = self._denominator
        if isinstance(rule, InnerOuter) and places:
            degrees = rule.of_term(places)
            factor = 1.0
        else:
            degrees, factor = self._reference(matrix)
        f = factor * chi2 / len(matrix)
        return len(matrix), degrees, f, f_tail(f, len(matrix), degrees)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """The marginal table of `anova` in statsmodels' form.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (str, hypothesis), optional
            More rows, each with its label.
        combine_terms : list of str, optional
            For each, a row that tests together all terms whose names contain it.
        scalar : bool
            For statsmodels' signature: the table always holds plain numbers.
        """
        table = self.anova("marginal")
        terms = self._terms
        extra = []
        rows = [row for row in table.itertuples() if not (skip_single and row.df_num == 1)]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            if not (places := [k for term, members in terms.items() if part in term for k in members]):
                raise ModelError(f"No term's name contains {part!r}. {suggestion(part, terms)}")
            extra.append((part, np.eye(self.k_fe)[places]))
        for label, hypothesis in (*extra, *(extra_constraints or ())):
            test = self.f_test(hypothesis)
            rows.append((label, test.df_num, test.df_denom, test.fvalue, test.pvalue))
        frame = pd.DataFrame(rows, columns=["", "df_constraint", "df_denom", "statistic", "pvalue"])
        frame = frame.set_index("").rename_axis(None)[["statistic", "pvalue", "df_constraint", "df_denom"]]
        if self.use_t:
            return WaldTestResults(None, "F", None, table=frame)
        frame["statistic"] *= frame["df_constraint"]
        return WaldTestResults(None, "chi2", None, table=frame.drop(columns="df_denom"))

    def t_test_pairwise(
        self, term_name: str, method: str | Sequence[str] = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare each pair of a factor's marginal means, with p-values adjusted for their number.

        Parameters
        ----------
        term_name : str
            A factor's main effect, as `anova` names it, or its column. The means average over the levels of any
            factors that it interacts with, and take covariates at their means. `emmeans` has other choices.
        method : str or list of str
            The adjustment: "tukey", "mvt" for the multivariate t, or one of statsmodels' `multipletests`.
        alpha : float
            The level of the tests, and of the intervals, which are not adjusted.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its `result_frame` is the table. Each row is the later level less the earlier one.
        """
        from nlmixed.means.contrasts import require_size
        from nlmixed.means.estimates import Group
        from nlmixed.means.levels import means_of_levels

        alpha = require_alpha(alpha)
        term_name, coefficients, codes = self._main_effect(term_name)
        levels = [level_text(level) for level in codes.levels] if factor_labels is None else list(factor_labels)
        if len(levels) != len(codes.levels):
            raise ModelError(f"factor_labels must name the {len(codes.levels)} levels of {term_name}.")
        require_size(math.comb(len(levels), 2), len(levels))
        pairs = list(combinations(range(len(levels)), 2))
        labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
        identity = np.eye(len(levels))
        weights = np.array([identity[j] - identity[i] for i, j in pairs])
        differences = means_of_levels(self._means_source(None), coefficients[0].parameter, codes).combined(weights)
        tested = np.flatnonzero(differences.is_estimable)
        if len(tested) < len(pairs):
            problem = f"{len(pairs) - len(tested)} of the {len(pairs)} differences of {term_name} are not estimable"
            remedy = "Use emmeans, with `by` or with weights='flat'."
            if not len(tested):
                raise ModelError(f"{problem}, since the data lack some combinations of levels. {remedy}")
            warn(f"{problem}, and are NaN. {remedy}", DataWarning)
        batches = np.array_split(tested, math.ceil(len(tested) / _PAIRS_AT_ONCE))
        tests = [self.t_test(differences.slopes[batch]) for batch in batches]
        frames = [test.summary_frame(list(batch), alpha) for test, batch in zip(tests, batches, strict=True)]
        frame = pd.concat(frames).reindex(range(len(pairs)))
        pvalues = np.hstack([test.pvalue for test in tests])
        family = [Group(tested, int(weights[tested].any(axis=0).sum()))]
        for name in [method] if isinstance(method, str) else method:
            adjusted = np.full(len(pairs), np.nan)
            if str(name).lower() in _SIMULTANEOUS:
                adjusted = differences.tests(np.zeros(len(pairs)), name.lower(), family)[1]
            else:
                adjusted[tested] = _adjusted(pvalues, alpha, name)
            frame[f"pvalue-{name}"] = adjusted
            frame[f"reject-{name}"] = adjusted <= alpha
        level_codes = np.arange(len(levels), dtype=float)
        coding = np.column_stack([evaluate(c.column, lambda leaf: level_codes) for c in coefficients]).astype(float)
        parts = {"contrasts": differences.slopes, "contrast_labels": labels, "term_encoding_matrix": coding}
        return MultiCompResult(result_frame=frame.set_axis(labels), term=term_name, **parts)

    def _main_effect(self, name: str) -> tuple[str, list[Coefficient], Codes]:
        """The term that the name stands for, with its columns and its factor."""
        by_term: dict[str, list[Coefficient]] = {}
        for coefficient in self._compiled.design.aliasing.full:
            by_term.setdefault(coefficient.term, []).append(coefficient)
        factors = {}
        for term, coefficients in by_term.items():
            codes, *others = leaves([c.column for c in coefficients], "column") or [None]
            if isinstance(codes, Codes) and not others:
                factors[term] = codes
        if isinstance(name, str) and name not in by_term:
            terms = [term for term, codes in factors.items() if names_in(codes.source) == [name]]
            name = terms[0] if len(terms) == 1 else name
        require_choice("term_name", name, by_term)
        if name not in factors:
            raise ModelError(f"{name!r} is not the main effect of a factor. Use t_test.")
        return name, by_term[name], factors[name]


def _by_predictor(design: Design, places: Sequence[int]) -> list[list[int]]:
    """The places, split among each outcome's curve, its zero part, its dispersion and its thresholds.

    A sequence of terms runs within one of these. The others stay in the model, since another outcome's mean of 0, or
    thresholds of 0, make no smaller model that anyone would fit. Curves that share a parameter count as one.
    """
    predictor_of = {c.parameter: c.parameter for c in design.fixed}
    for outcome in design.spec.outcomes:
        joined = {predictor_of[name] for name in leaves([outcome.curve], "parameter") if name in predictor_of}
        predictor_of = {name: min(joined) if first in joined else first for name, first in predictor_of.items()}
    found: dict[str, list[int]] = {}
    for k in places:
        found.setdefault(predictor_of[design.fixed[k].parameter], []).append(k)
    return list(found.values())


def _adjusted(pvalues: Array, alpha: float, method: str) -> Array:
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if str(method).lower() not in multitest_alias:
        raise ModelError(
            f"The adjustment {method!r} is not known. Choose from {listing(_ADJUSTMENTS, len(_ADJUSTMENTS))}."
        )
    return multipletests(pvalues, alpha, method)[1]
