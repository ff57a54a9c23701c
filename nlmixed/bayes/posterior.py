"""The posterior class, joined from its parts, with its summary, tables and plots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.bayes.criteria import Criteria
from nlmixed.bayes.exchange import PosteriorExchange
from nlmixed.bayes.predictions import PosteriorPredictions
from nlmixed.comparison.variance_shares import Parts, variance_parts
from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.means.estimates import Source
from nlmixed.results.description import model_facts, model_title
from nlmixed.results.explained import ShareMethods
from nlmixed.results.means import MeansMethods
from nlmixed.results.population import GoodnessMethods
from nlmixed.results.report import SMALL_HELD, Summary, Table, number_column
from nlmixed.results.states import StateMethods
from nlmixed.results.tables import ReadByStargazer
from nlmixed.results.visits import VisitMethods


def _text(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)


class Posterior(
    PosteriorPredictions,
    PosteriorExchange,
    GoodnessMethods,
    VisitMethods,
    ShareMethods,
    StateMethods,
    MeansMethods,
    ReadByStargazer,
):
    """What `NonlinearMixedLM.sample` returns. Everything but the draws is computed when it is first asked for.

    Attributes
    ----------
    model : NonlinearMixedLM
    n_chains, n_draws : int
        The number of chains, and of the draws that each kept.
    nobs, n_params : int
        The number of responses, and of parameters that were sampled.
    seed : int
        Gives these draws again.
    """

    _has_criteria = False  # a notebook shows them only once they are known, since they take long to find

    @cached_property
    def _criteria(self) -> Criteria:
        criteria = super()._criteria
        self._has_criteria = True
        return criteria

    @cached_property
    def _variance_parts(self) -> list[Parts]:
        """At the centre of the posterior. Counts need the model with only an intercept, which Laplace's method fits."""
        centre = self._evidence
        covariance = np.full((len(centre.x),) * 2, np.nan)
        kind = Likelihood.LAPLACE.text()
        estimate = Estimate(centre.x, centre.u, math.nan, kind, covariance, "laplace", False, self._run.held, [])
        return variance_parts(self._compiled, estimate, centre.x, self._inflations)

    def _uncertain_points(self, n: int, rng: np.random.Generator) -> Array:
        return np.array([x for x, _ in self._joint_draws(n)])

    def _means_source(self, df: str | None) -> Source:
        if df is not None:
            raise ModelError("A posterior has no degrees of freedom. Leave `df` out.")
        basis = f"Posterior means and central intervals, from {len(self._flat):,} draws."
        notes = [basis] if self.converged else [basis, "The chains have not converged. Do not report these estimates."]
        return Source(self._compiled, self._flat[:, : self.k_fe], notes)

    def summary(self, *, title: str | None = None, alpha: float = 0.05, criteria: bool = True) -> Summary:
        """The model, the run, the estimates and the priors on one page.

        Parameters
        ----------
        title : str, optional
            The first line.
        alpha : float
            The central intervals have the probability 1 - `alpha`.
        criteria : bool
            Show DIC, EAIC, EBIC and LPML. The first use of these can take as long as the sampling did.

        Returns
        -------
        Summary
            It prints as text and shows as HTML in a notebook. It has `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        tables = self._tables(alpha)
        compiled = self._compiled
        facts = [*model_facts(compiled), ("Sampling", self._run_text()), ("Converged", self._verdict())]
        notes = [*compiled.doubts, *self.notes]
        if criteria:
            facts += [
                ("DIC", "not available" if math.isnan(self.dic) else f"{self.dic:.2f} (pD = {self.p_dic:.2f})"),
                ("EAIC, EBIC", f"{self.eaic:.2f}, {self.ebic:.2f} ({self.n_params} parameters)"),
                ("LPML", f"{self.lpml:.2f}"),
            ]
            if compiled.space.q:
                notes.append(f"The criteria integrate the random effects out, {self._criteria.method}.")
            if self.p_dic < 0:
                notes.append("pD is negative: the means describe this posterior badly, and DIC should not be used.")
        if compiled.spec.tails.is_heavy:
            notes.append("Under heavy tails an sd is a scale parameter. Report a tail parameter by its median.")
        facts += [("" if k else "Priors", line) for k, line in enumerate(self._prior_lines())]
        heading = f"{model_title(compiled)}, posterior"
        if not self.converged:
            heading += " (NOT CONVERGED)"
        return Summary(heading if title is None else str(title), facts, tables, notes)

    def _prior_lines(self) -> list[str]:
        priors = self._run.priors
        return [f"{name} ~ {text} (default)" if is_default else f"{name} ~ {text}" for name, text, is_default in priors]

    def _run_text(self) -> str:
        run = self._run
        chains = "1 chain" if self.n_chains == 1 else f"{self.n_chains} chains"
        thinned = f", thinned by {run.thin}" if run.thin > 1 else ""
        return f"{chains} of {self.n_draws:,} draws{thinned}, after {run.warmup:,} of warm-up (seed={run.seed})"

    def _verdict(self) -> str:
        measures = [
            ("largest R-hat", _text(self.rhat.max(), ".3f")),
            ("multivariate", _text(self.mpsrf, ".3f")),
            ("smallest ESS", _text(self.ess.min(), ",.0f")),
            ("in the tails", _text(self.ess_tail.min(), ",.0f")),
        ]
        details = ", ".join(f"{name} {text}" for name, text in measures if text)
        verdict = "yes" if self.converged else "NO"
        return f"{verdict} ({details})" if details else verdict

    def _tables(self, alpha: float) -> list[Table]:
        frame = self.tidy(alpha)
        guide = frame["std_error"].where(
            frame["std_error"] > 0, frame["estimate"].where(frame["estimate"].abs() < SMALL_HELD)
        )
        header = ["Mean", "SD", f"{100 * alpha / 2:.6g}%", "Median", f"{100 - 100 * alpha / 2:.6g}%", "R-hat", "ESS"]

        def table(title: str, part: pd.DataFrame) -> Table:
            names = ("estimate", "std_error", "conf_low", "median", "conf_high")
            mean, sd, *quantiles = (number_column(part[name], guide[part.index]) for name in names)
            sd = ["held" if status == "held" else text for text, status in zip(sd, part["status"], strict=True)]
            rhat = [_text(value, ".3f") for value in part["rhat"]]
            ess = [_text(value, ".0f") for value in part["ess"]]
            return Table(title, header, list(zip(part["term"], mean, sd, *quantiles, rhat, ess, strict=True)))

        return [table("Fixed effects", frame[: self.k_fe]), table("Variance parameters", frame[self.k_fe :])]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a frame with a row for each parameter.

        Returns
        -------
        DataFrame
            The columns are term, estimate (the mean), std_error (the standard deviation), median, conf_low and
            conf_high (with the probability 1 - `alpha`), rhat, ess, ess_tail, mcse and status ("estimated" or "held").
        """
        intervals = self.conf_int(alpha)
        median = self._of_free(np.median(self._flat[:, self._free], axis=0))
        columns = {"estimate": self.params, "std_error": self.bse, "median": median}
        columns |= {"conf_low": intervals[0], "conf_high": intervals[1]}
        columns |= {name: getattr(self, name) for name in ("rhat", "ess", "ess_tail", "mcse")}
        frame = pd.DataFrame(columns).rename_axis("term").reset_index()
        return frame.assign(status=np.where(frame["term"].isin(self.held), "held", "estimated"))

    def glance(self) -> pd.DataFrame:
        """The criteria and diagnostics as a frame with one row, so that those of several models can be concatenated."""
        names = ("nobs", "n_params", "dic", "p_dic", "eaic", "ebic", "lpml", "mpsrf", "converged")
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([row | {"max_rhat": self.rhat.max(), "min_ess": self.ess.min()}])

    def __repr__(self) -> str:
        formula = self._compiled.spec.formula
        run = f"{self.n_chains} x {self.n_draws} draws, converged={self.converged}"
        return f"<Posterior: {formula if isinstance(formula, str) else '; '.join(formula)}, {run}>"

    def _repr_html_(self) -> str:
        return self.summary(criteria=self._has_criteria).as_html()

    def _chosen(self, params: str | Sequence[str] | None) -> dict[str, Any]:
        names = [params] if isinstance(params, str) else params
        places = self._free if names is None else [self._compiled.space.place(name, "params") for name in names]
        if not places:
            raise ModelError("`params` is empty. Name at least one parameter, or leave it out.")
        return {self._names[k]: self._values[..., k] for k in places}

    def plot_trace(
        self, params: str | Sequence[str] | None = None, *, ncols: int | None = None, fig: Any = None
    ) -> Any:
        """Each chain's draws in order, with a panel for each parameter.

        Parameters
        ----------
        params : str or list of str, optional
            The default is all that were sampled.
        ncols : int, optional
            The number of panels in a row.
        fig : Figure or SubFigure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from nlmixed.plots import chains

        return chains.traces(self._chosen(params), self.rhat, fig, ncols)

    def plot_density(
        self,
        params: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ncols: int | None = None,
        fig: Any = None,
    ) -> Any:
        """Each parameter's density with its central 1 - `alpha` interval shaded, and each chain's as a thin line.

        The other arguments are those of `plot_trace`.

        Returns
        -------
        Figure
        """
        from nlmixed.plots import chains

        space = self._compiled.space
        ranges = dict(zip(self._names, zip(space.lower, space.upper, strict=True), strict=True))
        return chains.densities(self._chosen(params), self.conf_int(alpha), ranges, fig, ncols)
