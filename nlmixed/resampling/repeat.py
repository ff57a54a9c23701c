"""The one way to fit a model many times: warm starts, joblib, a progress bar and a count of the failures."""

from __future__ import annotations

import math
import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from nlmixed import limits
from nlmixed._kernels import threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.core.variants import Responses
from nlmixed.errors import ConvergenceWarning, ModelError, Seed, UnsupportedError, require_seed, warn
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.fit import fit
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.optimise.curvature import block_information, lifted
from nlmixed.estimation.restricted import reported_point
from nlmixed.estimation.settings import settings_of
from nlmixed.progress import progress_bar

T = TypeVar("T")
Origin = tuple[Array, Array | None]
_BATCHES = 48  # each carries a copy of the data to its worker
# The eigenvalues of D times a group's information are ratios of signal to noise.
_ON_BOUNDARY = 1e-3  # a ratio so small that EM would not leave it


class Refitter:
    """Fits as an estimate was fitted. A refit that fails gives its reason, as text, in place of an estimate."""

    def __init__(self, compiled: CompiledModel, estimate: Estimate) -> None:
        if not estimate.converged:
            raise ModelError(f"The fit did not converge ({estimate.failure}), so refits cannot be compared with it.")
        self.compiled = compiled
        self.estimate = estimate

    def __reduce__(self) -> tuple[Any, ...]:
        return Refitter, (self.compiled, replace(self.estimate, history=[], llfobs=None, scores=None))

    @cached_property
    def with_response(self) -> Responses:
        return Responses(self.compiled)

    @cached_property
    def start(self) -> Array:
        """The estimate, moved off any boundary, where EM would stay for good."""
        model = self.compiled
        estimate = self.estimate
        x = estimate.x.copy()
        if model.space.q:
            nesting = Nesting(model, estimate.held, False)
            information = diagnosis.solved(nesting, x, model.effects(x, estimate.u)).information
        for block in model.space.covariances:
            if np.linalg.eigvals(block.matrix(x) @ block_information(information, block)).real.min() < _ON_BOUNDARY:
                x[block.where] = lifted(information, block, x)
        for k in set(estimate.boundary) - set(range(model.space.theta.stop)):
            x[k] = (x[k] + model.space.default()[k]) / 2
        return x

    @cached_property
    def origin(self) -> tuple[Array, Array]:
        return self.origin_with({})

    def origin_with(self, held: Held) -> tuple[Array, Array]:
        """`start` with these values, and the spherical effects that there give the estimate's random effects."""
        model = self.compiled
        estimate = self.estimate
        x = model.space.impose(self.start, estimate.held_on_request | held)
        return x, model.spherical(x, model.effects(estimate.x, estimate.u))

    def __call__(self, variant: CompiledModel, origin: Origin, **settings: Any) -> Estimate | str:
        """From `origin`, and if that fails then as a first fit would start."""
        chosen = replace(settings_of(self.estimate), **settings)
        reasons = []
        for start in (origin, None) if variant.space is self.compiled.space else (origin,):
            try:
                found = fit(variant, chosen, start)
            except (ModelError, np.linalg.LinAlgError) as error:
                reasons.append(str(error))
                continue
            if found.converged:
                return found
            reasons.append(found.failure)
        return reasons[0]

    def comparable(self, variant: CompiledModel, origin: Origin, **settings: Any) -> Estimate | str:
        """A refit whose likelihood is of the same kind as the estimate's."""
        found = self(variant, origin, **settings)
        if isinstance(found, Estimate) and found.method != self.estimate.method:
            return f"{self.estimate.method!r} found no fixed point"
        return found

    def seeded(self, rng: np.random.Generator) -> dict[str, Any]:
        """Settings that give a Monte Carlo method draws of its own."""
        return {} if self.estimate.seed is None else {"seed": require_seed(rng)}

    def reported(self, estimate: Estimate, variant: CompiledModel | None = None) -> Array:
        """The `params` of a refit, which is to `variant` if that has other rows."""
        return self.compiled.space.reported(reported_point(variant or self.compiled, estimate), estimate.held)

    def by_maximum_likelihood(self) -> Refitter:
        """Restricted likelihoods cannot compare fixed effects."""
        if not self.estimate.reml:
            return self
        options = {name: value for name, value in self.estimate.options.items() if name != "reml"}
        found = self.comparable(self.compiled, self.origin, reml=False, options=options)
        if isinstance(found, str):
            raise ModelError(f"This needs the maximum likelihood fit, which did not converge: {found}.")
        return Refitter(self.compiled, found)


def likelihood_remedy(model: CompiledModel, otherwise: str) -> str:
    """How to get a maximised likelihood, or what to do `otherwise` if the model has none."""
    if lack := model.spec.lack_of_distribution:
        return f"No method has one, as {lack}. {otherwise}"
    return "Refit with method='laplace' or 'agq'."


def require_maximised(refit: Refitter, what: str, otherwise: str) -> None:
    estimate = refit.estimate
    if not estimate.traits.maximises:
        lack = "has no likelihood of the data" if estimate.traits.is_quasi else "does not maximise a likelihood"
        raise UnsupportedError(
            f"{what} compares maximised likelihoods, and method={estimate.method!r} {lack}. "
            + likelihood_remedy(refit.compiled, otherwise)
        )


def streams(seed: Seed, count: int) -> tuple[int, list[np.random.SeedSequence]]:
    """The seed as used, and a stream for each replicate that depends on nothing else."""
    if count > limits.REFITS:
        raise ModelError(f"n_boot may be at most {limits.REFITS:,}. A few thousand replicates are usual.")
    seed = require_seed(seed)
    return seed, np.random.SeedSequence(seed).spawn(count)


def repeat(
    task: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], label: str, n_jobs: int | None, progress: bool
) -> list[T]:
    """`task(shared, item)` for each item in order, on joblib's current backend."""
    import cloudpickle
    import joblib

    if n_jobs is not None and (isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise ModelError(f"n_jobs must be a number of workers, or -1 for one on each core, not {n_jobs!r}.")
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # "multiprocessing" returns all results at once, so its progress shows only at the end
        parallel = joblib.Parallel(n_jobs, batch_size=1)
    n_workers = joblib.effective_n_jobs(n_jobs)
    size = 1 if n_workers == 1 else math.ceil(len(items) / max(_BATCHES, 4 * n_workers))
    batches = [items[first : first + size] for first in range(0, len(items), max(size, 1))]
    n_threads = threads.count() if n_workers == 1 else 1
    # A worker unpacks it within its task, since a pool hangs on an argument that fails to unpickle.
    packed = shared if n_workers == 1 else _Packed(cloudpickle.dumps(shared))
    results: list[T] = []
    with progress_bar(progress, label, len(items)) as tick:
        for done in parallel(joblib.delayed(_batch)(task, packed, batch, n_threads) for batch in batches):
            results += done
            tick(len(done))
    return results


class _Packed(bytes):
    pass


def _batch(task: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], n_threads: int) -> list[T]:
    shared = pickle.loads(shared) if isinstance(shared, _Packed) else shared
    with threads.limit(n_threads), np.errstate(all="ignore"):
        return [task(shared, item) for item in items]


def count_failures(outcomes: Sequence[Any], consequence: str) -> int:
    """How many of the outcomes are reasons for a failure. Any are warned of."""
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if reasons:
        warn(
            f"{reasons.total()} of {len(outcomes)} refits failed, and {consequence}. "
            f"The commonest reason: {reasons.most_common(1)[0][0].rstrip('.')}.",
            ConvergenceWarning,
        )
    return reasons.total()


def stacked(outcomes: Sequence[Any], width: int) -> Array:
    """A row for each outcome, with NaN for a failure."""
    return np.reshape([np.full(width, np.nan) if isinstance(o, str) else o for o in outcomes], (len(outcomes), width))
