"""The summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nlmixed.errors import ModelError, listing
from nlmixed.estimation.estimate import Likelihood
from nlmixed.estimation.integration import accuracy
from nlmixed.estimation.method import lacks_likelihood
from nlmixed.inference.leverage import dominated
from nlmixed.results.description import model_facts, model_title
from nlmixed.results.inference import InferenceResults
from nlmixed.results.population import PopulationResults
from nlmixed.results.report import SMALL_HELD, Summary, Table, df_column, number_column, p_value_text
from nlmixed.results.visits import VisitResults

_GOOD_PART = 0.5  # of a standard error: a bias of that size takes a 95% interval's coverage to 92%
_MOST_FOR_QUADRATURE = 5  # random effects of a subject
_FEW_CLUSTERS = 40  # the usual rule of thumb for the sandwich
_COVARIANCES = {
    "expected": "expected information",
    "observed": "observed information",
    "CR2": "the CR2 sandwich",
    "fisher": "expected information of all parameters",
}
_DEGREES = {
    "inner-outer": "t tests with nlme's degrees of freedom",
    "normal": "normal tests",
    "satterthwaite": "t tests with Satterthwaite's degrees of freedom",
    "kenward-roger": "Kenward-Roger adjustment and degrees of freedom",
}


class SummaryResults(InferenceResults, VisitResults, PopulationResults):
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        df: str | None = None,
    ) -> Summary:
        """The model, the fit and all estimates on one page.

        Parameters
        ----------
        yname : str, optional
            A name for the response, shown above the formula.
        xname : list of str, optional
            Other names for the fixed effects, or for all parameters.
        title : str, optional
            The first line.
        alpha : float
            The intervals have the coverage 1 - `alpha`.
        df : str, optional
            Other degrees of freedom: see `with_inference`.

        Returns
        -------
        Summary
            It prints as text and shows as HTML in a notebook. It has `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        if df is not None:
            return self._with(df=df).summary(yname, xname, title, alpha)
        names = [] if xname is None else [str(name) for name in xname]
        if xname is not None and (isinstance(xname, str) or len(names) not in (self.k_fe, len(self._names))):
            raise ModelError(f"xname must list {self.k_fe} names for the fixed effects, or {len(self._names)} for all.")
        facts = [] if yname is None else [("Response", str(yname))]
        return Summary(
            self._title if title is None else str(title),
            facts + model_facts(self._compiled) + self._visit_facts() + self._fit_facts(),
            self._summary_tables(names + self._names[len(names) :], alpha),
            self._summary_notes(),
        )

    @property
    def _title(self) -> str:
        is_likelihood = self._estimate.traits.maximises
        title = model_title(self._compiled)
        if is_likelihood:
            title += ", fitted by REML" if self.reml else ", fitted by maximum likelihood"
        return title if self.converged else f"{title} (NOT CONVERGED)"

    def _fit_facts(self) -> list[tuple[str, str]]:
        estimate = self._estimate
        compiled = self._compiled
        settings = estimate.options | ({} if estimate.seed is None else {"seed": estimate.seed})
        arguments = ", ".join([self.method, *(f"{name}={value}" for name, value in settings.items())])
        iterations = "1 iteration" if self.n_iter == 1 else f"{self.n_iter:,} iterations"
        kind = ["restricted", self.likelihood] if self.reml else [self.likelihood]
        if self.llf_error > 0:
            source = "Monte Carlo error" if estimate.kind is Likelihood.IMPORTANCE else "error about"
            kind.append(f"{source} {self.llf_error:.2g}")
        if self._estimate.traits.is_quasi:
            kind.append("not maximised: not for comparing fits")
        method = estimate.algorithm or estimate.traits.title
        if estimate.traits.is_gnls and not compiled.design.levels:
            method = "generalised nonlinear least squares"
        facts = [
            ("Method", f"{method} ({arguments})"),
            ("Converged", f"yes, in {iterations}" if self.converged else f"NO, stopped after {iterations}"),
            ("Log-likelihood", f"{self.llf:.3f} ({', '.join(kind)})" if math.isfinite(self.llf) else "not available"),
        ]
        if math.isfinite(self.aic):
            facts.append(("AIC, BIC", f"{self.aic:.3f}, {self.bic:.3f} ({self.n_params} parameters)"))
        return [*facts, *self._population_facts(), ("Inference", self._inference_text)]

    @property
    def _inference_text(self) -> str:
        errors = _COVARIANCES.get(self.cov_type, self.cov_type)
        tests = _DEGREES[self.df_method]
        if self._estimate.traits.is_two_stage and self.df_method == "inner-outer":
            tests = "t tests with the subjects' degrees of freedom"
        if self._is_clustered:
            errors += f", clustered by {self._compiled.rows.grouping.names[0]}"
        if self._estimate.traits.is_two_stage:
            errors = f"two-stage {errors}" if self._is_clustered else "two-stage standard errors"
        if self.df_method == "inner-outer" and not self._compiled.design.levels:
            tests = "t tests"
        return f"{errors}; {tests}"

    def _summary_tables(self, names: list[str], alpha: float) -> list[Table]:
        intervals = self.conf_int(alpha)
        marks = self._marks
        guide = np.where(self.bse > 0, self.bse, np.where(self._has_error, self.params, np.nan))
        is_given = np.isin(np.arange(len(names)), list(self._estimate.held)) & (np.abs(self.params) < SMALL_HELD)
        guide = np.where(is_given, self.params, guide)
        ends = [f"{100 * alpha / 2:.6g}%", f"{100 - 100 * alpha / 2:.6g}%"]

        def table(title: str, places: slice, tests: dict[str, list[str]]) -> Table:
            value, se, low, high = (
                number_column(v[places], guide[places]) for v in (self.params, self.bse, *intervals.T)
            )
            se = [text or mark or "n/a" for text, mark in zip(se, marks[places], strict=True)]
            rows = zip(names[places], value, se, *tests.values(), low, high, strict=True)
            return Table(title, ["Estimate", "Std. err.", *tests, *ends], list(rows))

        fixed = slice(self.k_fe)
        letter = "t" if self.use_t else "z"
        tests = {"df": df_column(self._fixed_df.tolist())} if self.use_t else {}
        tests[letter] = ["" if math.isnan(t) else f"{t:z.2f}" for t in self.tvalues[fixed]]
        tests[f"P>|{letter}|"] = [p_value_text(p) for p in self.pvalues[fixed]]
        variances = table("Variance parameters", slice(self.k_fe, None), {})
        return [table("Fixed effects", fixed, tests), *self._with_visit_tables(variances), *self._population_tables()]

    @property
    def _marks(self) -> list[str]:
        held = self._estimate.held_on_request
        boundary = self._estimate.boundary
        return ["held" if k in held else "boundary" if k in boundary else "" for k in range(len(self._names))]

    def _summary_notes(self) -> list[str]:
        notes = [*self.notes, *self._approximation_notes, *self._visit_notes()]
        compiled = self._compiled
        if np.isnan(self.bse[self._has_error]).any():
            notes.append("n/a: the likelihood does not curve enough at the estimate to give a standard error.")
        if np.isnan(self._fixed_df[self._has_error[: self.k_fe]]).any():
            notes.append("Some effects have no test or interval: their level has no degrees of freedom left.")
        if self.cov_type == "sandwich" and (n := compiled.rows.grouping.n_subjects) < _FEW_CLUSTERS:
            notes.append(f"With only {n} clusters the sandwich standard errors tend to be too small.")
        if self.cov_type == "sandwich" and (places := dominated(compiled, self._estimate)):
            names = listing([self._names[k] for k in places])
            notes.append(f"Sandwich errors are too small for an effect that rests mostly on one cluster: {names}.")
        if self.cov_type == "CR2" and (unseen := [self._names[k] for k in self._cluster_robust.unseen]):
            notes.append(f"CR2 errors are too small for an effect that rests on one cluster alone: {listing(unseen)}.")
        parts = zip(("errors", "random effects"), self._inflations, (True, compiled.space.q), strict=True)
        for part, inflation, exists in parts:
            if exists and inflation != 1:
                implied = f"standard deviations are {math.sqrt(inflation):.4g} times as large"
                if compiled.space.skew and part != "errors":
                    implied = "covariance is larger, and `implied_cov_re` has it"
                implied = implied if inflation < math.inf else "variances are infinite"
                notes.append(f"The sd of the {part} is a scale: under these tails the {implied}.")
        return notes

    @cached_property
    def _approximation_notes(self) -> list[str]:
        """Says if one step on the integrated likelihood would move an estimate by a good part of its error."""
        compiled = self._compiled
        estimate = self._estimate
        is_rough = estimate.kind.is_rough
        if not (is_rough and self.converged and compiled.space.q) or lacks_likelihood(compiled) or compiled.is_crossed:
            return []
        with np.errstate(all="ignore"):
            x = accuracy.one_step(compiled, estimate, 1)
            if x is None:
                return []
            moves = np.nan_to_num(np.abs(compiled.space.natural(x) - self.params) / self.bse)
        worst = [k for k in np.argsort(-moves)[:3] if moves[k] > _GOOD_PART]
        if not worst:
            return []
        shifts = ", ".join(f"{self._names[k]} by {moves[k]:.1f}" for k in worst)
        exact = "agq" if compiled.rows.layout.most_effects <= _MOST_FOR_QUADRATURE else "saem"
        return [
            f"The approximation of method={self.method!r} matters here: one step on the integrated likelihood would "
            f"move {shifts} standard errors. The estimates may be biased, and the intervals cover too seldom. Confirm "
            f"the fit with method={exact!r}."
        ]

    def __repr__(self) -> str:
        fit = f"method={self.method!r}, llf={self.llf:.3f}, converged={self.converged}"
        formula = self._compiled.spec.formula
        return f"<{type(self).__name__}: {formula if isinstance(formula, str) else '; '.join(formula)}, {fit}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
