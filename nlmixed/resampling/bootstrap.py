"""The bootstrap: from the fitted model, or from the subjects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.core.variants import members, require_repeatable, with_subjects
from nlmixed.design.lookalikes import placeholders, twins
from nlmixed.design.table import Index
from nlmixed.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelError,
    Seed,
    UnsupportedError,
    require_alpha,
    require_choice,
    require_count,
    suggestion,
    warn,
)
from nlmixed.estimation.restricted import reported_point
from nlmixed.prediction.simulation import simulate
from nlmixed.resampling.repeat import Refitter, count_failures, repeat, stacked, streams
from nlmixed.resampling.tables import Tabulated, interval_frame

_SHOWN_ALPHA = 0.05
_LEAST_FOR_95 = 39  # replicates: the 2.5% point is the (n + 1) / 40-th smallest
_ROUNDING = 1e-9  # so that a rank of exactly 1 counts as 1


@dataclass(frozen=True, repr=False)
class Bootstrap(Tabulated):
    """The replicates of a bootstrap.

    Attributes
    ----------
    params : Series
        The estimates of the original fit.
    replicates : DataFrame
        A row for each refit that converged, under its number, and a column for each parameter.
    n_failed : int
        How many refits did not.
    kind : str
        "parametric" or "subject".
    seed : int
        Repeats these replicates.
    """

    params: pd.Series
    replicates: pd.DataFrame
    n_failed: int
    kind: str
    seed: int

    @property
    def bse(self) -> pd.Series:
        """The replicates' standard deviations."""
        return self.replicates.std()

    @property
    def bias(self) -> pd.Series:
        """The replicates' means, less the estimates."""
        return self.replicates.mean() - self.params

    def cov_params(self) -> pd.DataFrame:
        """The replicates' covariance."""
        return self.replicates.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals with the coverage 1 - `alpha`, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
        method : {"percentile", "basic", "normal"}
            As in R's ``boot.ci``. Only percentile intervals always stay within a parameter's range.
        """
        require_choice("method", method, ("percentile", "basic", "normal"))
        if method != "normal" and (len(self.replicates) + 1) * require_alpha(alpha) / 2 < 1 - _ROUNDING:
            message = f"{len(self.replicates)} replicates are too few for alpha={alpha}: the limits are their extremes."
            warn(f"{message} Use 1,000 or more.", ConvergenceWarning)
        return self._intervals(alpha, method)

    def _intervals(self, alpha: float, method: str) -> pd.DataFrame:
        tail = require_alpha(alpha) / 2
        estimates = self.params.to_numpy()
        ends = np.quantile(self.replicates.to_numpy(), [tail, 1 - tail], axis=0, method="weibull")
        if method == "basic":
            ends = 2 * estimates - ends[::-1]
        elif method == "normal":
            ends = estimates - self.bias.to_numpy() + np.outer([1, -1], special.ndtri(tail) * self.bse)
        return interval_frame(ends.T, self.params.index)

    def _table(self) -> tuple[str, pd.DataFrame]:
        ends = self._intervals(_SHOWN_ALPHA, "percentile")
        columns = {
            "estimate": self.params,
            "bias": self.bias,
            "std err": self.bse,
            "[0.025": ends[0],
            "0.975]": ends[1],
        }
        title = "Parametric bootstrap" if self.kind == "parametric" else "Bootstrap by subject"
        counts = f"{len(self.replicates)} replicates, {self.n_failed} failed"
        if len(self.replicates) < _LEAST_FOR_95:
            counts += "; too few for intervals"
        return f"{title} ({counts}), with percentile intervals", pd.DataFrame(columns)


def bootstrap(
    refit: Refitter, n_boot: int, kind: str, strata: str | None, seed: Seed, n_jobs: int | None, progress: bool
) -> Bootstrap:
    model = refit.compiled
    require_choice("kind", kind, ("parametric", "subject"))
    seed, seeds = streams(seed, require_count("n_boot", n_boot, 2))
    if kind == "subject":
        outcomes = repeat(_by_subject, (refit, _pools(model, strata)), seeds, "bootstrap", n_jobs, progress)
    elif strata is not None:
        raise ModelError("`strata` is for kind='subject'. A parametric bootstrap keeps every subject's covariates.")
    else:
        require_distribution(model)
        outcomes = repeat(_parametric, refit, seeds, "bootstrap", n_jobs, progress)
    n_failed = count_failures(outcomes, "are left out of the bootstrap")
    if n_boot - n_failed < 2:
        raise ModelError(f"{n_failed} of the {n_boot} refits failed, so there is no bootstrap. Simplify the model.")
    names = model.space.names
    replicates = pd.DataFrame(stacked(outcomes, len(names)), columns=names).dropna().rename_axis("replicate")
    return Bootstrap(pd.Series(refit.reported(refit.estimate), names), replicates, n_failed, kind, seed)


def require_distribution(model: CompiledModel) -> None:
    if lack := model.spec.lack_of_distribution:
        raise UnsupportedError(f"There is no parametric bootstrap, as {lack}. Use bootstrap(kind='subject').")
    require_repeatable(model, "There is no parametric bootstrap")


def _parametric(refit: Refitter, stream: np.random.SeedSequence) -> Array | str:
    rng = np.random.default_rng(stream)
    y = simulate(refit.compiled, reported_point(refit.compiled, refit.estimate), rng)
    if not np.isfinite(y).all():
        return "the curve is not finite at the simulated random effects"
    found = refit(refit.with_response(y), (refit.start, None), **refit.seeded(rng))
    return found if isinstance(found, str) else refit.reported(found)


def _by_subject(shared: tuple[Refitter, list[Index]], stream: np.random.SeedSequence) -> Array | str:
    refit, pools = shared
    rng = np.random.default_rng(stream)
    chosen = np.concatenate([rng.choice(pool, len(pool)) for pool in pools])
    return on_subjects(refit, chosen, **refit.seeded(rng))


def on_subjects(refit: Refitter, chosen: Index, **settings: int) -> Array | str:
    """The reported parameters from these subjects alone."""
    x, u = refit.origin
    variant = with_subjects(refit.compiled, chosen)
    found = refit(variant, (x, u[members(refit.compiled.rows.effect_start, chosen)]), **settings)
    return found if isinstance(found, str) else refit.reported(found, variant)


def require_subjects(model: CompiledModel, what: str) -> None:
    model.require_subjects(what, "Use the parametric bootstrap, or fit the model again without a group.")
    if (count := model.rows.grouping.n_subjects) < 3:
        raise UnsupportedError(f"{what} needs at least 3 independent subjects, and this model has {count}.")


def _pools(model: CompiledModel, strata: str | None) -> list[Index]:
    """The sets of subjects to draw from."""
    require_subjects(model, "A bootstrap by subject")
    rows = model.rows
    grouping = model.rows.grouping
    if strata is None:
        return [np.arange(grouping.n_subjects)]
    if not isinstance(strata, str) or strata not in rows.table.columns:
        raise ModelError(f"strata={strata!r} is not a column. {suggestion(str(strata), rows.table.columns)}")
    labels = rows.table.labels(strata)
    codes = labels.codes[rows.visit]
    used = labels.levels[np.unique(codes[codes >= 0])].tolist()
    for doubt in (*placeholders(strata, used), *twins(strata, used, are_groups=False)):
        warn(doubt, DataWarning)
    stratum = codes[grouping.entry_starts[0][:-1]]
    if (is_bad := (codes < 0) | (codes != stratum[grouping.subject_of_entry])).any():
        raise DataError(f"strata={strata!r} is missing or changes for {rows.subject_text(int(is_bad.argmax()))}.")
    pools = [np.flatnonzero(stratum == code) for code in np.unique(stratum)]
    if 2 * len(pools) > len(stratum):
        raise DataError(f"strata={strata!r} leaves too few subjects in each of its {len(pools)} levels to resample.")
    return pools
