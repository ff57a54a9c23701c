"""The model class: joins a formula and its data to the methods and the results."""

from __future__ import annotations

import html
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff

from nlmixed._kernels import threads
from nlmixed.core import fixed_bounds
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import DesignMatrices, LabelledData, subject_matrices
from nlmixed.core.space import Array
from nlmixed.errors import ConvergenceWarning, DataWarning, ModelError, Seed, require_count, warn
from nlmixed.estimation import given_values
from nlmixed.estimation.checks import advice, information
from nlmixed.estimation.fit import fit
from nlmixed.estimation.integration import likelihood
from nlmixed.estimation.settings import settings_for
from nlmixed.progress import progress_bar
from nlmixed.results.results import LabelledResults, wrapped_results
from nlmixed.specification.description import described, updated_formula

if TYPE_CHECKING:
    from nlmixed.bayes.posterior import Posterior

Formula = str | Sequence[str]
# Relative steps. A second difference divides the likelihood's rounding by the step twice, and so needs a longer one.
_SCORE_STEP = 1e-5
_HESSIAN_STEP = 1e-3


class NonlinearMixedLM(LikelihoodModel):
    """A linear, nonlinear or generalized mixed-effects model.

    Parameters
    ----------
    formula : str or list of str
        The response and its curve or linear predictor. A list has one for each outcome.
    data : DataFrame
        A pandas, polars or Arrow frame.
    kind : {"nlme", "lme", "glmm", "gnls", "gls"}
        How to read the formula. The function of that name builds the same model.
    **options
        See `nlme`.

    Attributes
    ----------
    formula : str or tuple of str
        As given.
    endog : ndarray
        The response in the rows that are used, in the frame's order. Several outcomes have a column
        each, with NaN where one is missing. A binomial response is a proportion.
    exog : ndarray
        In the same rows, the covariate that multiplies each fixed effect.
    endog_names, exog_names
        The names of the outcomes and of the fixed effects.
    param_names : list of str
        The names of all parameters, as `hold`, `start` and `loglike` take them.
    data
        statsmodels' holder of those arrays and labels. ``data.frame`` is the whole frame.
    """

    def __init__(self, formula: Formula, data: Any, kind: str = "nlme", **options: Any) -> None:
        before = options.pop("start") if hasattr(options.get("start"), "_estimate") else None
        self._compiled = compiled = CompiledModel(kind, formula, data, options)
        self.formula = compiled.spec.formula
        if before is not None:
            compiled.spec.options["start"] = given_values.carried_over(compiled, before)

    @classmethod
    def _of(cls, compiled: CompiledModel) -> NonlinearMixedLM:
        model = cls.__new__(cls)
        model._compiled = compiled
        model.formula = compiled.spec.formula
        return model

    @classmethod
    def from_formula(cls, formula: Formula, data: Any, kind: str = "nlme", **options: Any) -> NonlinearMixedLM:
        """Build the model that the function named by `kind` would."""
        return cls(formula, data, kind, **options)

    @cached_property
    def data(self) -> LabelledData:
        return LabelledData(self._compiled)

    @property
    def endog(self) -> Array:
        return self.data.endog

    @property
    def exog(self) -> Array:
        return self.data.exog

    @property
    def k_constant(self) -> int:
        return self.data.k_constant

    @property
    def param_names(self) -> list[str]:
        return list(self._compiled.space.names)

    def design_matrices(self, subject: Any) -> DesignMatrices:
        """A subject's A and B, which give the curve's parameters as ``A @ beta + B @ b``.

        Parameters
        ----------
        subject
            A label of the outermost grouping column.

        Returns
        -------
        A, B : DataFrame
            With a row for each parameter of the curve. If a covariate changes within a subject, or
            groups are nested, there is one for each row of the data and each parameter. For a
            linear model they are the subject's X and Z.
        """
        return subject_matrices(self._compiled, subject)

    def fit(
        self,
        method: str | None = None,
        reml: bool | str | None = None,
        *,
        maxiter: int | None = None,
        tol: float | None = None,
        seed: Seed = None,
        hold: Mapping[str, float] | None = None,
        n_starts: int | None = None,
        cov_type: str | None = None,
        n_threads: int | None = None,
        progress: bool = False,
        start_params: Any = None,
        **options: Any,
    ) -> LabelledResults:
        """Estimate the parameters.

        Parameters
        ----------
        method : str, optional
            - "newton", "em", "em-aitken": for linear models. The first is their default.
            - "lb": Lindstrom-Bates, the default for a nonlinear curve.
            - "ecm": the default with `dist`.
            - "fo", "fo-gee", "sts", "gts": first-order and two-stage.
            - "mql", "pql": quasi-likelihood, for a family.
            - "ghk": the default where censored errors are correlated or heavy-tailed.
            - "laplace", "agq": the integrated likelihood. The first is the default for a family.
              With skewed random effects it is "laplace" where that is exact, and else "agq" or "saem".
            - "gq": quadrature that does not adapt, for comparison with published analyses.
            - "focei": NONMEM's name for "laplace" with normal errors. The summary then has its objective.
            - "saem", "px-saem", "mcem", "isem": stochastic EM. The first is the default with
              `resid_dist` or `re_dist`.
        reml : bool or "full", optional
            The default is REML for `lme` and `gls` by their usual methods, and ML otherwise. For a
            nonlinear curve by "lb", True rescales the ML variances as nlme does, and "full" maximises
            the restricted likelihood of the linearised model. With "laplace", "agq", "saem" and
            "px-saem", either one integrates the fixed effects out of the model's own likelihood.
        maxiter : int, optional
            The most iterations. The default depends on the method.
        tol : float, optional
            The change in the deviance that counts as none.
        seed : int or Generator, optional
            For a method that draws random numbers, or for `n_starts`.
        hold : dict, optional
            Values at which to fix parameters, by the names in `param_names`.
        n_starts : int, optional
            Fit from this many starting points, and return the best.
        cov_type : str, optional
            The kind of standard errors. The default depends on the method.
        n_threads : int, optional
            The most threads to use. The results do not depend on it.
        progress : bool
            Show a progress bar.
        start_params : array_like, Series, dict or results, optional
            Where to start, in place of the model's `start`: all parameters in the order and units
            of a fit's `params`, the fixed effects alone, some values by name, or an earlier fit.
        **options
            The method's own, such as `n_points` for "agq", or ``refine=False`` for an EM algorithm
            with no steps of Newton's method after it.

        Returns
        -------
        NonlinearMixedLMResults

        Warns
        -----
        ConvergenceWarning
            If the fit stopped short, in which case its `converged` is False.
        SeparationWarning
            If a term predicts some responses perfectly, so that its estimate is infinite.
        """
        model = self._to_hold(hold)
        compiled = model._compiled
        settings = settings_for(
            compiled, method, reml, maxiter=maxiter, tol=tol, seed=seed, hold=hold, n_starts=n_starts, **options
        )
        settings = replace(settings, start=given_values.read(compiled, start_params))
        information.check_cov_type(compiled, settings.method, cov_type)
        n_threads = None if n_threads is None else require_count("n_threads", n_threads)
        with threads.limit(n_threads), progress_bar(progress, settings.method) as tick:
            settings = replace(settings, tick=tick)
            estimate = fit(compiled, settings)
            results = wrapped_results(model, estimate, cov_type)
        advice.warn_of(compiled, settings, estimate)
        return results

    def _to_hold(self, hold: Any) -> NonlinearMixedLM:
        """This model, or the one with all its columns if the held values leave none of them aliased."""
        compiled = self._compiled
        if not (hasattr(hold, "items") and compiled.design.aliasing.is_resolved_by(dict(hold))):
            return self
        recipe = compiled.recipe()
        recipe["options"]["aliased"] = "raise"
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # they were given for this one
            return self._of(CompiledModel(**recipe))

    def sample(
        self,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        priors: Mapping[Any, Any] | None = None,
        *,
        seed: Seed = None,
        thin: int = 1,
        hold: Mapping[str, float] | None = None,
        n_threads: int | None = None,
        progress: bool = False,
    ) -> Posterior:
        """Draw from the posterior of the model that `fit` maximises, by Markov chain Monte Carlo.

        Ctrl-C after the warm-up returns the draws so far.

        Parameters
        ----------
        draws : int
            How many each chain keeps.
        warmup : int
            The iterations before those, which tune the sampler and are then dropped.
        chains : int
            They start far apart, and run in parallel.
        priors : dict, optional
            By parameter name, as text such as ``{"lKa": "normal(0, 2)"}`` or as objects from `nlmixed.priors`. The
            keys "sd(g)", "var(g)", "cor(g)" and "cov(g)" reach all the effects of the group g, or with "Residual"
            the errors. The rest get weak priors that are scaled to the data, and that the summary prints.
        seed : int or Generator, optional
            Gives the same draws again, with any number of threads.
        thin : int
            Keep one iteration in this many.
        hold : dict, optional
            Values at which to fix some parameters, by name.
        n_threads : int, optional
            The default is a thread for each chain, up to the number of cores.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Posterior

        Warns
        -----
        ConvergenceWarning
            If R-hat or an effective sample size is poor, or a default prior shapes the result.
        """
        self._compiled.require_subjects("The sampler", "Use `fit`, with profile() or bootstrap() for intervals.")

        from nlmixed.bayes import sampling
        from nlmixed.bayes.posterior import Posterior

        model = self._to_hold(hold)
        with threads.limit(None if n_threads is None else require_count("n_threads", n_threads)):
            run = sampling.sample(model._compiled, draws, warmup, chains, priors, seed, thin, hold, progress)
        posterior = Posterior(model, run)
        for note in posterior.notes:
            warn(note, ConvergenceWarning)
        return posterior

    def update(self, formula: Any = None, data: Any = None, **options: Any) -> NonlinearMixedLM:
        """A new model with some arguments changed. This one stays as it is.

        Parameters
        ----------
        formula : str or list of str, optional
            A dot stands for the same side of the old formula, as in ``". ~ . + Sex"``.
        data : DataFrame, optional
            Other data.
        **options
            Any that `nlme` takes. None removes one. With ``start=results``, the fit goes on from
            those estimates, matched by name, and new covariate effects start at 0.

        Returns
        -------
        NonlinearMixedLM
            Not yet fitted.

        Examples
        --------
        >>> wider = model.update(weights="varPower()", start=results).fit()  # doctest: +SKIP
        """
        if hasattr(formula, "_estimate") and "start" not in options:
            options["start"] = formula
            formula = None
        if "params" in options and "fixed" not in options:
            options["fixed"] = options.pop("params")
        spec = self._compiled.spec
        kind = options.pop("kind", spec.kind)
        if kind == "lme" and formula is None:  # nlme's name for the formula of lme
            formula = options.pop("fixed", None)
        # These two were written for the old coefficients, so only what still has a meaning is kept.
        kept = {name: value for name, value in spec.options.items() if name not in ("start", "bounds")}
        before = options.pop("start") if hasattr(options.get("start"), "_estimate") else None
        formula = spec.formula if formula is None else updated_formula(spec.formula, formula)
        table = self._compiled.design.table
        model = type(self)(formula, table.frame if data is None else data, kind, **(kept | options))
        compiled = model._compiled
        if "bounds" not in options:
            fixed_bounds.inherit(spec.options.get("bounds", {}), compiled.design, compiled.space)
        if before is not None:
            compiled.spec.options["start"] = given_values.carried_over(compiled, before)
        elif "start" not in options and (start := given_values.inherited(compiled, self._compiled)):
            compiled.spec.options["start"] = start
        return model

    def loglikeobs(self, params: Any, **options: Any) -> Array:
        """Each subject's term of `loglike`, in the order of the groups' labels."""
        self._compiled.require_subjects("loglikeobs", "Use `loglike`.")
        return likelihood.by_subject(self._compiled, self._compiled.space.read(params), **options)

    def loglike(self, params: Any, **options: Any) -> float:
        """The log-likelihood, with the random effects integrated out.

        It is neither restricted nor linearised, so it differs from the `llf` of such a fit.

        Parameters
        ----------
        params : array_like, Series or dict
            All parameters, as a fit's `params` has them.
        **options
            `method` ("quadrature", "importance" or "laplace"), `n_points`, `n_draws` and `seed`,
            for an integral with no closed form.
        """
        return float(likelihood.by_subject(self._compiled, self._compiled.space.read(params), **options).sum())

    def score(self, params: Any, **options: Any) -> Array:
        """The gradient of `loglike`, by central differences."""
        at = self._compiled.space.natural(self._compiled.space.read(params))
        return numdiff.approx_fprime(at, self.loglike, _steps(at, _SCORE_STEP), kwargs=options, centered=True).ravel()

    def hessian(self, params: Any, **options: Any) -> Array:
        """The second derivatives of `loglike`, by central differences."""
        at = self._compiled.space.natural(self._compiled.space.read(params))
        return numdiff.approx_hess3(at, self.loglike, _steps(at, _HESSIAN_STEP), kwargs=options)

    def information(self, params: Any, **options: Any) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params, **options)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The mean with random effects of 0, in the shape of `endog`. A fit's `predict` does more.

        Parameters
        ----------
        params : array_like, Series or dict
            All parameters, as a fit's `params` has them.
        exog : None
            For new data, use a fit's `predict`.
        """
        if exog is not None:
            raise ModelError("To predict on new data, use the `predict` of a fit.")
        compiled = self._compiled
        return self.data._by_visit(compiled.rows.evaluate([compiled.equations.mean(0)], compiled.space.read(params))[0])

    def _get_init_kwds(self) -> dict[str, Any]:
        return dict(self._compiled.spec.options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "data"}  # that is a cache

    def _description(self) -> tuple[str, list[tuple[str, str]]]:
        compiled = self._compiled
        grouping = compiled.rows.grouping
        groups = zip(compiled.design.order.levels, grouping.observed_counts, strict=False)
        sizes = [f"{compiled.rows.n:,} observations", *(f"{n:,} groups by {name}" for (name, _), n in groups if name)]
        sizes += compiled.design.selection.counts()
        counts = f"{compiled.space.n_fixed} fixed effects of {compiled.space.size}"
        lines = [*described(compiled.spec), ("data", ", ".join(sizes)), ("parameters", counts)]
        return f"{type(self).__name__} ({compiled.spec.kind})", lines

    def __repr__(self) -> str:
        title, lines = self._description()
        width = max(len(name) for name, _ in lines)
        return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in lines)])

    def _repr_html_(self) -> str:
        title, lines = self._description()
        row = '<tr><th>{}</th><td style="text-align: left"><code>{}</code></td></tr>'
        rows = "".join(row.format(name, html.escape(text)) for name, text in lines)
        return f"<table><caption>{html.escape(title)}</caption>{rows}</table>"


def _steps(values: Array, relative: float) -> Array:
    return relative * np.where(values == 0, 1, np.abs(values))
