"""The table that compares fits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.comparison.matching import Fit, Restriction, matched_means
from nlmixed.comparison.restriction import restriction
from nlmixed.core.compiled import CompiledModel
from nlmixed.design.table import Index
from nlmixed.errors import ConvergenceWarning, ModelError, Seed, UnsupportedError, require_count, warn
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.prediction.simulation import simulate
from nlmixed.resampling.bootstrap import require_distribution
from nlmixed.resampling.repeat import Refitter, count_failures, likelihood_remedy, repeat, streams
from nlmixed.structures.families import WrittenOut

_TIED = 1e-5  # a statistic that cannot be told from 0
_SHORTFALL = 0.01  # how far under 0 the optimisers' tolerances alone can take a statistic
_SURE_ERRORS = 6  # three standard errors of a difference in log-likelihood, doubled as the statistic is
_SAME_RESPONSE = 1e-12  # relative: two spellings of one transformation differ by rounding
_SAME_VOLUME = 1e-4  # in log |X'X| / 2, which is added to a restricted log-likelihood as it is


def anova(
    *fits: Any,
    names: Sequence[str] | None = None,
    n_boot: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Any:
    """Compare fits to the same data, with a likelihood ratio test of each against the one before it.

    Parameters
    ----------
    *fits : results
        From any of the model functions. One fit alone gives its own `anova`, the F tests of its terms.
    names : list of str, optional
        A label for each fit.
    n_boot : int, optional
        Also find each p-value from this many data sets that are simulated from the smaller fit.
    seed, n_jobs, progress
        For that simulation. See a fit's `bootstrap`.

    Returns
    -------
    DataFrame
        With a row for each fit: `n_params`, `aic`, `bic`, `llf`, and the test's `statistic` and `df`.
        `pvalue_chi2` is the plain chi-squared one, which R prints. `pvalue` allows for a parameter that
        the smaller model puts on the boundary, such as a variance of 0, and `reference` says how. Models
        that are not nested get no test.

    Raises
    ------
    ModelError
        If the likelihoods cannot be compared: other rows or responses, REML with other fixed effects,
        REML against ML, or different approximations.
    """
    if not fits or not all(hasattr(fit, "_estimate") for fit in fits):
        raise ModelError("anova compares what `fit` returns, as in anova(small.fit(), large.fit()).")
    if n_boot is None and (seed is not None or n_jobs is not None or progress):
        raise ModelError("`seed`, `n_jobs` and `progress` are for the simulation that `n_boot` asks for.")
    if len(fits) == 1:
        if names is not None or n_boot is not None:
            raise ModelError("`names` and `n_boot` are for comparing two or more fits.")
        return fits[0].anova()
    labels = _labels(names, len(fits))
    seeds = [] if n_boot is None else streams(seed, require_count("n_boot", n_boot))[1]
    aligned = _aligned(fits, labels)
    _check_likelihoods(aligned, labels)

    table = pd.DataFrame([[getattr(fit, name) for name in ("n_params", "aic", "bic", "llf")] for fit in fits])
    table.columns = ["n_params", "aic", "bic", "llf"]
    if any(fit._estimate.llf_error for fit in fits):
        table["llf_error"] = [fit.llf_error for fit in fits]
    tests: list[dict[str, Any]] = [{"reference": ""}]
    for pair in pairwise(range(len(fits))):
        i, j = sorted(pair, key=lambda k: fits[k].n_params)
        test = _test(aligned[i], aligned[j], fits[j].n_params - fits[i].n_params)
        tests.append(test)
        if seeds and "pvalue" in test:
            test |= _simulated_test(aligned[i], aligned[j], test["statistic"], seeds, n_jobs, progress)
    columns = ["statistic", "df", "pvalue_chi2", "pvalue", "reference"]
    if seeds:
        columns += ["pvalue_boot", "n_failed"]
    return table.join(pd.DataFrame(tests, columns=columns)).set_axis(pd.Index(labels, name="model"))


def _labels(names: Sequence[str] | None, count: int) -> list[Any]:
    labels: list[Any] = list(range(1, count + 1)) if names is None else list(names)
    if isinstance(names, str) or not len(set(labels)) == len(labels) == count:
        raise ModelError(f"`names` must list a different name for each of the {count} fits.")
    return labels


def _test(small: Fit, large: Fit, df: int) -> dict[str, Any]:
    if not (small.estimate.converged and large.estimate.converged):
        return {"reference": "no test: not converged"}
    if small.estimate.traits.is_two_stage or large.estimate.traits.is_two_stage:
        return {"reference": "no test: not maximum likelihood"}
    if not df:
        return {"reference": "no test: as many parameters"}
    found = restriction(small, large)
    if found is None:
        return {"reference": "no test: not nested"}
    statistic = 2 * (large.estimate.llf - small.estimate.llf)
    if falls_short(small.estimate, large.estimate):
        is_linearised = large.estimate.kind is Likelihood.LINEARISED
        remedy = "Use method='laplace' or 'agq' for both" if is_linearised else "Refit it with start= the smaller fit"
        warn(f"The larger model has the lower likelihood, so it is not at its maximum. {remedy}.", ConvergenceWarning)
        return {"statistic": statistic, "df": df, "reference": "no test: not at the maximum"}
    statistic = statistic if statistic > _TIED else 0.0
    plain = special.chdtrc(df, statistic)
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    pvalue = (plain + fewer) / 2 if found.n_ends and found.is_identified else plain
    reference = _reference(found, df, bool(small.estimate.boundary))
    return {"statistic": statistic, "df": df, "pvalue_chi2": plain, "pvalue": pvalue, "reference": reference}


def _simulated_test(
    small: Fit, large: Fit, statistic: float, seeds: Sequence[Any], n_jobs: int | None, progress: bool
) -> dict[str, Any]:
    require_distribution(small.model)
    refits = [Refitter(fit.model, fit.estimate) for fit in (small, large)]
    sources = large.taken_from(small, np.arange(len(small.order)))
    outcomes = repeat(_null_statistic, (*refits, sources), seeds, "anova", n_jobs, progress)
    n_failed = count_failures(outcomes, "are left out of pvalue_boot")
    found = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    n_as_large = np.sum(found >= statistic - _TIED)
    return {"n_failed": n_failed, "pvalue_boot": (1 + n_as_large) / (1 + len(found)) if len(found) else np.nan}


def falls_short(small: Estimate, large: Estimate) -> bool:
    """Whether the larger model's likelihood is the lower, by more than the errors of both can explain."""
    return 2 * (large.llf - small.llf) < -_SHORTFALL - _SURE_ERRORS * math.hypot(small.llf_error, large.llf_error)


def _reference(found: Restriction, df: int, has_other_boundary: bool) -> str:
    """One end gives an equal mixture (Self and Liang 1987). With more, that mixture bounds p (Kodde and Palm 1986)."""
    if not found.is_identified:
        return "unknown: p is a rough guide; use n_boot"
    if found.n_ends > 1:
        return "unknown mixture: p is an upper bound"
    known = f"chi2({df - 1}), chi2({df}) mixture" if found.n_ends else f"chi2({df})"
    return f"{known}, roughly: fit on a boundary" if has_other_boundary else known


def _null_statistic(shared: tuple[Refitter, Refitter, Index], stream: np.random.SeedSequence) -> float | str:
    small, large, sources = shared
    rng = np.random.default_rng(stream)
    y = simulate(small.compiled, small.estimate.x, rng)
    if not np.isfinite(y).all():
        return "the curve is not finite at the simulated random effects"
    llf = []
    for refit, response in ((small, y), (large, y[sources])):
        found = refit.comparable(refit.with_response(response), (refit.start, None), **refit.seeded(rng))
        if isinstance(found, str):
            return found
        llf.append(found.llf)
    return max(2 * (llf[1] - llf[0]), 0)


def _orders(model: CompiledModel) -> list[Index]:
    """The entries by outcome, and then by their place in the frame or else by their label in its index."""
    rows = model.rows
    outcome = np.argsort(np.argsort([outcome.name for outcome in model.spec.outcomes]))[rows.outcome]
    keys = [rows.visit]
    with suppress(TypeError):  # labels that have no order
        keys.append(pd.factorize(rows.table.frame.index, sort=True)[0][rows.visit])
    return [np.lexsort([key, outcome]) for key in keys]


def _aligned(fits: Sequence[Any], labels: Sequence[Any]) -> list[Fit]:
    """The fits with their entries matched, if they have the same responses."""
    models = [fit.model._compiled for fit in fits]
    for model, label in zip(models, labels, strict=True):
        if model.rows.n != models[0].rows.n:
            raise ModelError(
                f"Model {labels[0]} has {models[0].rows.n} observations and model {label} has {model.rows.n}, so their "
                "likelihoods cannot be compared. Drop the rows in which any model's column is missing, and refit."
            )
    responses = [_responses(model) for model in models]
    for orders in zip(*map(_orders, models), strict=False):
        first = responses[0][:, orders[0]]
        if all(
            np.allclose(y[:, order], first, rtol=_SAME_RESPONSE, atol=0)
            for y, order in zip(responses, orders, strict=True)
        ):
            return [Fit(m, fit._estimate, order) for m, fit, order in zip(models, fits, orders, strict=True)]
    raise ModelError(
        "The fits have different responses or rows, so their likelihoods cannot be compared. Fit each to the same "
        "rows, with the same transformation of the response."
    )


def _responses(model: CompiledModel) -> Any:
    """All that is known of each entry's."""
    equations = model.equations
    entry = equations.pick(response.entry for response in model.design.responses)
    parts = equations.y, equations.trials, equations.prior_weight, equations.is_censored, entry
    return np.array([model.rows.values(part) for part in parts])


def _check_likelihoods(fits: Sequence[Fit], labels: Sequence[Any]) -> None:
    for fit, label in zip(fits, labels, strict=True):
        if fit.estimate.traits.is_quasi:
            raise UnsupportedError(
                f"Model {label} was fitted by {fit.estimate.method!r}, which has no likelihood of the data. "
                + likelihood_remedy(fit.model, "Test the larger fit's fixed effects with f_test.")
            )
    if len({tuple(sorted(counts)) for fit in fits if (counts := _is_count(fit.model))}) > 1:
        raise ModelError("The probability of a count cannot be compared with the density of a continuous response.")
    if len({fit.estimate.reml for fit in fits}) > 1:
        raise ModelError("A restricted likelihood cannot be compared with a full one. Refit all with reml=False.")
    if fits[0].estimate.reml and not all(_has_same_fixed_effects(fits[0], fit) for fit in fits[1:]):
        raise ModelError(
            "REML fits with different fixed effects, or different contrasts, cannot be compared. Refit all with "
            "reml=False, or test the effects with f_test."
        )
    # An exact likelihood is what every approximation gives for that model, so it goes with any of them.
    estimates = [fit.estimate for fit in fits if fit.estimate.kind is not Likelihood.EXACT]
    kinds = {estimate.kind if estimate.kind.is_rough else None for estimate in estimates}  # None is the integral itself
    if len(kinds) > 1:
        found = {estimate.likelihood for estimate in estimates}
        raise ModelError(
            f"The likelihoods are different approximations ({', '.join(sorted(found))}), whose errors would pass for "
            "evidence. Fit all the models by one method."
        )


def _is_count(model: CompiledModel) -> list[bool]:
    """Nothing is known of loglik(...)."""
    families = model.equations.families
    return [] if any(isinstance(family, WrittenOut) for family in families) else [f._is_discrete for f in families]


def _has_same_fixed_effects(a: Fit, b: Fit) -> bool:
    """The restricted likelihood depends on the span of X and on the determinant of X'X."""
    if {a.model.space.names[k] for k in a.estimate.on_bounds} != {b.model.space.names[k] for k in b.estimate.on_bounds}:
        return False  # an effect on its bound is not projected out
    means = matched_means(a, b) if len(a.free) == len(b.free) else None
    if means is None or not a.free:
        return means is not None
    volumes = [np.log(np.abs(triangle(f.slopes(x)).diagonal())).sum() for f, x in zip((a, b), means, strict=True)]
    return bool(abs(volumes[0] - volumes[1]) < _SAME_VOLUME)
