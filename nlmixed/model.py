"""The model class: joins a formula and its data to the methods and the results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from statsmodels.base.model import LikelihoodModel

from nlmixed._kernels import threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import ConvergenceWarning, require_count, warn
from nlmixed.estimation.fit import fit
from nlmixed.estimation.methods import settings_for
from nlmixed.progress import progress_bar
from nlmixed.results.results import wrapped_results

Formula = str | Sequence[str]


class NonlinearMixedLM(LikelihoodModel):
    """A linear, nonlinear or generalized mixed-effects model.

    `nlme`, `lme`, `glmm`, `gnls` and `gls` build it, and describe its options.
    """

    def __init__(self, formula: Formula, data: Any, kind: str = "nlme", **options: Any) -> None:
        self._compiled = CompiledModel(kind, formula, data, options)
        self.formula = self._compiled.spec.formula

    @classmethod
    def from_formula(cls, formula: Formula, data: Any, kind: str = "nlme", **options: Any) -> NonlinearMixedLM:
        """Build the model that the function named by `kind` would."""
        return cls(formula, data, kind, **options)

    def fit(
        self,
        method: str | None = None,
        reml: bool | str | None = None,
        *,
        maxiter: int | None = None,
        tol: float | None = None,
        seed: int | None = None,
        hold: Mapping[str, float] | None = None,
        n_starts: int | None = None,
        cov_type: str | None = None,
        n_threads: int | None = None,
        progress: bool = False,
        **options: Any,
    ) -> Any:
        """Estimate the parameters."""
        compiled = self._compiled
        settings = settings_for(
            compiled, method, reml, maxiter=maxiter, tol=tol, seed=seed, hold=hold, n_starts=n_starts, **options
        )
        n_threads = None if n_threads is None else require_count("n_threads", n_threads)
        with threads.limit(n_threads), progress_bar(progress, settings.method) as tick:
            estimate = fit(compiled, replace(settings, tick=tick))
            results = wrapped_results(self, estimate, cov_type)
        if not estimate.converged:
            warn(f"The fit did not converge: {estimate.failure}.", ConvergenceWarning)
        elif estimate.warning:
            warn(estimate.warning, ConvergenceWarning)
        return results
