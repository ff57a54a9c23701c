"""The methods that fit the model again. nlmixed.resampling is imported with the first refit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from nlmixed.errors import Seed
from nlmixed.results.base import ResultsBase
from nlmixed.results.wrapper import NonlinearMixedLMResultsWrapper

if TYPE_CHECKING:
    from nlmixed.comparison.stepwise import Stepwise
    from nlmixed.resampling.bootstrap import Bootstrap
    from nlmixed.resampling.influence import Influence
    from nlmixed.resampling.profile import Profile
    from nlmixed.resampling.repeat import Refitter
    from nlmixed.results.local_influence import LocalInfluence


class Refits(ResultsBase):
    @property
    def _refitter(self) -> Refitter:
        from nlmixed.resampling.repeat import Refitter

        return Refitter(self._compiled, self._estimate)

    def profile(
        self,
        params: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        grid: Sequence[float] | None = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Profile:
        """Profile the likelihood, for intervals that need no symmetry and are right at a boundary.

        After REML, variance parameters are profiled on the restricted likelihood and fixed effects on
        the full one.

        Parameters
        ----------
        params : str or list of str, optional
            Names from `params`. The default is all that were estimated.
        alpha : float
            Go as far as the intervals with the coverage 1 - `alpha`.
        grid : list of float, optional
            Hold one parameter at just these values. It may be one that the fit held, such as the
            degrees of freedom of ``dist="t(4)"``.
        n_jobs, progress
            See `bootstrap`.

        Returns
        -------
        Profile
            With `conf_int()`, and the points as `frame`.
        """
        from nlmixed.resampling.profile import profile

        return profile(self._refitter, params, grid, alpha, n_jobs, progress)

    def bootstrap(
        self,
        n_boot: int = 1000,
        kind: str = "parametric",
        *,
        strata: str | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Bootstrap:
        """Refit to resampled data, by the same method and with the same design.

        Parameters
        ----------
        n_boot : int
            The number of replicates.
        kind : {"parametric", "subject"}
            Simulate new random effects and errors from the fit, or draw whole subjects with replacement.
        strata : str, optional
            A column, such as the treatment arm, within whose levels subjects are drawn.
        seed : int or Generator, optional
            Gives the same replicates whatever `n_jobs` and joblib's backend are.
        n_jobs : int, optional
            The number of joblib's workers, or -1 for all. The default is one, or what
            ``joblib.parallel_config`` says.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Bootstrap
            With `conf_int()`, `bse`, `replicates` and `n_failed`.
        """
        from nlmixed.resampling.bootstrap import bootstrap

        return bootstrap(self._refitter, n_boot, kind, strata, seed, n_jobs, progress)

    def get_influence(self, subjects: Any = None, *, n_jobs: int | None = None, progress: bool = False) -> Influence:
        """Refit without each subject in turn. In a model with no groups, each row is a subject.

        Parameters
        ----------
        subjects : label or list of labels, optional
            The default is all.
        n_jobs, progress
            See `bootstrap`.

        Returns
        -------
        Influence
            With `cooks_distance`, `dfbetas` and `summary_frame()`.
        """
        from nlmixed.resampling.influence import influence

        return influence(self._refitter, self._subject_index, subjects, self.cov_params_default, n_jobs, progress)

    def local_influence(self, perturbation: str = "case", params: str | Sequence[str] | None = None) -> LocalInfluence:
        """Cook's local influence: what a small perturbation of each subject or response does to the estimates.

        It is that of the marginal likelihood. A fit by REML, or by a method that does not maximise that likelihood,
        is first refitted once by maximum likelihood.

        Parameters
        ----------
        perturbation : {"case", "scale", "effects", "response"}
            Multiply a subject's log-likelihood, the variances of its errors, or the covariance of its random effects.
            Or add to one response, in units of its error's standard deviation.
        params : {"fixed", "variance"}, str or list of str, optional
            Measure the influence on just the fixed effects, the variance parameters, or some names from `params`.

        Returns
        -------
        LocalInfluence
            With `curvature`, `conformal`, `direction`, `sensitivity`, `summary_frame()` and `plot()`.
        """
        from nlmixed.results.local_influence import local_influence

        return local_influence(self._refitter, perturbation, params)

    def outlier_test(
        self,
        subjects: Any = None,
        *,
        shift: str = "errors",
        rows: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """The mean-shift outlier test of Meza, Osorio and De la Cruz (2012), for each subject in turn.

        It is a likelihood ratio test against the model in which the subject has free shifts. A REML fit
        is first refitted by maximum likelihood.

        Parameters
        ----------
        subjects : label or list of labels, optional
            The default is all.
        shift : {"errors", "effects"}
            Shift each of the subject's responses, or each of its random effects.
        rows : label or list of labels, optional
            In place of subjects, test each of these rows of the data.
        n_jobs, progress
            See `bootstrap`.

        Returns
        -------
        DataFrame
            The `statistic`, its `df` and `pvalue`, and `bonferroni`: the p-value times the number of
            all subjects or rows, since those tested are usually the ones that looked odd.
        """
        from nlmixed.resampling.influence import mean_shift

        return mean_shift(self._refitter, self._subject_index, subjects, rows, shift, n_jobs, progress)

    def drop1(self, scope: Any = None, *, n_jobs: int | None = None, progress: bool = False) -> pd.DataFrame:
        """Refit without each term of the fixed effects in turn, and test it by the likelihood ratio.

        All the models are fitted to the same rows, and by maximum likelihood even if this one was by REML.

        Parameters
        ----------
        scope : str, list of str or dict, optional
            The terms to test, written as for `add1`. The default is each that is in no interaction.
        n_jobs, progress
            See `bootstrap`.

        Returns
        -------
        DataFrame
            A row "<none>" for this model and one for each term: `n_params`, `llf`, `aic` and `bic`, the test's
            `statistic`, `df` and `pvalue`, and a `note` where something went wrong.
        """
        from nlmixed.comparison.stepwise import drop1

        return drop1(self._refitter, scope, n_jobs, progress)

    def add1(self, scope: Any, *, n_jobs: int | None = None, progress: bool = False) -> pd.DataFrame:
        """Refit with each of some further terms in turn, and test it by the likelihood ratio.

        Parameters
        ----------
        scope : str, list of str or dict
            Terms such as ``"~ Sex * age"``, or ``"lCl + lV ~ Wt + Sex"`` for a curve's parameters. With no left
            side they are for every parameter or outcome, and a dot stands for the terms that the model has. An
            interaction is left out while the model lacks one of its margins that the scope has.
        n_jobs, progress
            See `bootstrap`.

        Returns
        -------
        DataFrame
            As from `drop1`.
        """
        from nlmixed.comparison.stepwise import add1

        return add1(self._refitter, scope, n_jobs, progress)

    def step(
        self,
        scope: Any = None,
        *,
        direction: str = "both",
        criterion: str = "aic",
        keep: Any = None,
        alpha_add: float | None = None,
        alpha_drop: float | None = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Stepwise:
        """Choose the terms of the fixed effects, by adding or dropping the best one until none helps.

        Parameters
        ----------
        scope : str, list of str or dict, optional
            Terms that may be added, written as for `add1`.
        direction : {"both", "forward", "backward"}
            Whether terms may be added, dropped or both.
        criterion : {"aic", "bic", "lrt"}
            What a step must lower, or "lrt" for likelihood ratio tests. Those first add terms and then drop them.
        keep : str, list of str or dict, optional
            Terms of this model that are never dropped.
        alpha_add, alpha_drop : float, optional
            For "lrt": a term is added if its p-value is under the first, and dropped if it is over the second.
            The defaults are 0.05 and 0.01.
        n_jobs, progress
            See `bootstrap`.

        Returns
        -------
        Stepwise
            With the chosen fit as `results`, and the tables `steps` and `trials`.
        """
        from nlmixed.comparison.stepwise import Rule, Stepwise, step

        rule = Rule(direction, criterion, alpha_add, alpha_drop)
        chosen, steps, trials = step(self._refitter, scope, keep, rule, n_jobs, progress)
        cov_type = None if self.cov_type == self._estimate.cov_type else self.cov_type
        df = None if self.df_method == self._default_df else self.df_method
        results = type(self)(self.model._of(chosen.compiled), chosen.estimate, cov_type, df)
        return Stepwise(NonlinearMixedLMResultsWrapper(results), steps, trials)
