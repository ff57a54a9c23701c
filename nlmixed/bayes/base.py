"""A posterior's draws, their moments and their diagnostics. The other files each add one group of methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlmixed.bayes import convergence, refusals
from nlmixed.bayes.sampling import Run
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import covariance_frame
from nlmixed.core.space import Array
from nlmixed.errors import ModelError, listing, require_alpha
from nlmixed.formula.expression import evaluate
from nlmixed.results.common import CommonResults, inflations, sds_without_sigma
from nlmixed.results.expressions import by_label, read_expression

MOST_RHAT = 1.02  # above it, the chains disagree
LEAST_BULK = 400  # effective draws: a mean's Monte Carlo error is then a twentieth of the posterior's sd
LEAST_TAIL = 200  # and ten effective draws lie past each of the 5% and 95% quantiles


class PosteriorBase(CommonResults):
    def __init__(self, model: Any, run: Run) -> None:
        self.model = model
        self._run = run
        self._compiled: CompiledModel = model._compiled
        self._x = run.draws.x
        self._names = self._compiled.space.names
        self._free = [k for k in range(len(self._names)) if k not in run.held]
        self.n_chains, self.n_draws = self._x.shape[:2]
        self.nobs = self._compiled.rows.n
        self.k_fe = self._compiled.space.n_fixed
        self.n_params = len(self._free)
        self.seed = run.seed
        self.method = "mcmc"

    if not TYPE_CHECKING:  # or any name would pass as an attribute

        def __getattr__(self, name: str) -> Any:
            if name in refusals.INSTEAD:
                raise refusals.refusal(name)
            return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._run)

    # The draws

    @cached_property
    def _values(self) -> Array:
        """(chains, draws, parameters), as they are reported."""
        return self._compiled.space.reported(self._x, self._run.held)

    @property
    def _flat(self) -> Array:
        return self._values.reshape(-1, len(self._names))

    def _of_free(self, values: Array) -> pd.Series:
        found = np.full(len(self._names), np.nan)
        found[self._free] = values
        return pd.Series(found, self._names)

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, and a row for each chain and draw."""
        index = pd.MultiIndex.from_product([range(self.n_chains), range(self.n_draws)], names=["chain", "draw"])
        return pd.DataFrame(self._flat, index, self._names, copy=True)

    @property
    def priors(self) -> pd.DataFrame:
        """Each prior as text, and whether it is a default."""
        return pd.DataFrame(self._run.priors, columns=["parameter", "prior", "default"]).set_index("parameter")

    @property
    def held(self) -> list[str]:
        """The names of the parameters that were given and not sampled."""
        return [self._names[k] for k in sorted(self._run.held)]

    @property
    def params(self) -> pd.Series:
        """The posterior means: the fixed effects, then the variance parameters in natural units."""
        means = self._flat[0].copy()
        means[self._free] = self._flat[:, self._free].mean(axis=0)
        return pd.Series(means, self._names)

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations. NaN for a parameter that is held."""
        return self._of_free(self.draws.iloc[:, self._free].std().to_numpy())

    @property
    def fe_params(self) -> pd.Series:
        """The posterior means of the fixed effects."""
        return self.params.iloc[: self.k_fe]

    @property
    def bse_fe(self) -> pd.Series:
        """The posterior standard deviations of the fixed effects."""
        return self.bse.iloc[: self.k_fe]

    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects' means over their standard deviations. NaN for the variance parameters."""
        return (self.fe_params / self.bse_fe).reindex(self._names)

    @property
    def pvalues(self) -> pd.Series:
        """For regression tables: twice the posterior probability that a fixed effect has its less likely sign.

        It is under 0.05 if the central 95% interval leaves out 0. It is never under 2 / (draws + 1).
        """
        flat = self._flat[:, self._free]
        fewer = np.minimum((flat > 0).sum(axis=0), (flat < 0).sum(axis=0))
        found = self._of_free(np.minimum(2 * (fewer + 1) / (len(flat) + 1), 1))
        return found.iloc[: self.k_fe].reindex(self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Central credible intervals with the probability 1 - `alpha`, in the columns 0 and 1 as in statsmodels.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        """
        tail = require_alpha(alpha) / 2
        ends = np.quantile(self._flat[:, self._free], [tail, 1 - tail], axis=0)
        return pd.concat(map(self._of_free, ends), axis=1)

    def delta_method(self, expression: str | Sequence[str] | Mapping[str, str], *, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior of functions of the parameters. They are computed at each draw, with no approximation.

        Parameters
        ----------
        expression : str, list of str or dict
            In the syntax of formulas, with the names of `params` as they are printed, and those in the model's
            `define` and `env`. A dict labels the rows.
        alpha : float
            The central intervals have the probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            With the columns estimate (the mean), std_error (the standard deviation), median, conf_low and conf_high.
        """
        tail = require_alpha(alpha) / 2
        expression = by_label(expression)
        translator = self._compiled.spec.translator
        flat = self._flat
        rows = []
        for text in expression.values():
            node = read_expression(text, self._names, translator.env, translator.define)
            values = np.broadcast_to(evaluate(node, lambda leaf: flat[:, leaf.value]), len(flat))
            if n_lost := np.count_nonzero(~np.isfinite(values)):
                raise ModelError(f"{text!r} is not finite at {n_lost:,} of the {len(flat):,} draws. It must be at all.")
            rows.append([values.mean(), pd.Series(values).std(), *np.quantile(values, [0.5, tail, 1 - tail])])
        return pd.DataFrame(rows, list(expression), ["estimate", "std_error", "median", "conf_low", "conf_high"])

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance of the parameters."""
        return self.draws.cov()

    @property
    def cov_re(self) -> pd.DataFrame:
        """The posterior mean of the random effects' covariance, or of their scale matrix under heavy tails."""
        means = [block.matrix(self._x).mean(axis=(0, 1)) for block in self._compiled.space.covariances]
        return covariance_frame(self._compiled, means)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The posterior mean of the outcomes' covariance at one visit, before any variance function."""
        compiled = self._compiled
        flat = self._flat
        names = compiled.spec.outcome_names
        places = compiled.equations.sigma_of
        others = sds_without_sigma(compiled)
        sds = [flat[:, places[k]] if k in places else np.full(len(flat), others[k]) for k in range(len(names))]
        matrix = np.diag(np.mean(np.square(sds), axis=1))
        correlation = compiled.correlation
        for k, (i, j) in enumerate(correlation.outcome_pairs, correlation.between.where.start):
            matrix[i, j] = matrix[j, i] = np.mean(flat[:, k] * sds[i] * sds[j])
        return pd.DataFrame(matrix, names, names)

    @property
    def scale(self) -> float:
        """The posterior mean of the residual variance. With several outcomes it is the first one's."""
        return float(self.cov_resid.iloc[0, 0])

    @property
    def _inflations(self) -> tuple[float, float]:
        """At the medians of the tails' parameters, since the mean of a ratio that can be infinite is no summary."""
        return inflations(self._compiled, np.median(self._flat, axis=0))

    # The draws with their random effects

    @property
    def _n_joint_draws(self) -> int:
        return self.n_chains * self._run.draws.u.shape[1]

    def _joint_draws(self, n: int | None = None) -> Iterator[tuple[Array, Array]]:
        """x with its spherical effects: all such draws, or n evenly spaced ones, with repeats if there are too few."""
        draws = self._run.draws
        total = self._n_joint_draws
        for number in range(total) if n is None else np.arange(n) * total // n:
            chain, row = divmod(number, draws.u.shape[1])
            yield draws.x[chain, row * draws.every], draws.u[chain, row]

    def _centre(self) -> Array:
        """The x of the posterior means, but of the medians for the tails' skewed parameters."""
        values = self.params.to_numpy(copy=True)
        space = self._compiled.space
        for block in self._compiled.tail_blocks:
            values[block.where] = np.median(self._flat[:, block.where], axis=0)
        return space.impose(self._x[0, 0], dict(enumerate(np.clip(values, space.lower, space.upper))))

    # Convergence

    @cached_property
    def _diagnostics(self) -> list[Array]:
        free = self._values[..., self._free]
        return [measure(free) for measure in (convergence.rhat, convergence.bulk_size, convergence.tail_size)]

    @property
    def rhat(self) -> pd.Series:
        """The rank-normalised split R-hat of each parameter."""
        return self._of_free(self._diagnostics[0])

    @property
    def ess(self) -> pd.Series:
        """The effective sample size for the bulk of each parameter's distribution."""
        return self._of_free(self._diagnostics[1])

    @property
    def ess_tail(self) -> pd.Series:
        """The effective sample size for the worse of the 5% and 95% quantiles."""
        return self._of_free(self._diagnostics[2])

    @property
    def mcse(self) -> pd.Series:
        """The Monte Carlo standard error of each posterior mean."""
        return self.bse / np.sqrt(self._of_free(convergence.effective_size(self._values[..., self._free])))

    @property
    def mpsrf(self) -> float:
        """Brooks and Gelman's multivariate potential scale reduction factor. NaN with one chain."""
        return convergence.multivariate_reduction(self._values[..., self._free])

    @cached_property
    def _faults(self) -> list[str]:
        if self.n_draws < convergence.LEAST_DRAWS:
            return [f"{self.n_draws} draws in a chain are too few to judge"]
        rhat, bulk, tail = self._diagnostics
        checks = {
            f"R-hat is above {MOST_RHAT}": ~(rhat <= MOST_RHAT),
            f"the effective sample size is under {LEAST_BULK}, or {LEAST_TAIL} in the tails,": ~(bulk >= LEAST_BULK)
            | ~(tail >= LEAST_TAIL),
        }
        names = np.array(self._names)[self._free]
        return [
            f"{fault} for {listing(names[has_fault].tolist(), 3)}"
            for fault, has_fault in checks.items()
            if has_fault.any()
        ]

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.02, and every effective sample size at least 400, or 200 in the tails."""
        return not self._faults

    @property
    def notes(self) -> list[str]:
        """What is wrong with the run, if anything. `sample` gives each as a warning."""
        notes = []
        if self._run.draws.is_interrupted:
            notes.append(f"Sampling was interrupted after {self.n_draws:,} draws in each chain.")
        if self._faults:
            notes.append(
                f"The chains have not converged: {'; '.join(self._faults)}. Do not report these estimates. Use more "
                "`draws` and `warmup`, or firmer priors, and see `plot_trace` for chains that disagree."
            )
        return notes + self._run.notes
