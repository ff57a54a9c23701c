"""Draws of a prediction, one for each draw of the parameters and the random effects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from nlmixed._kernels.effect_moves import Effects
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.errors import DataError, require_alpha
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.formula.expression import Expr
from nlmixed.prediction import bands, quantities, simulation
from nlmixed.prediction.average import averaged
from nlmixed.prediction.evidence import Evidence, conditional_modes
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.layout import repeatedly
from nlmixed.prediction.targets import Target
from nlmixed.prediction.weights import Weights
from nlmixed.results.labelling import table_by_row
from nlmixed.results.prediction_results import PredictionBase

JointDraws = Iterable[tuple[Array, Array]]  # x, and the spherical effects of a target's known rows

_FIRST_SWEEPS = 200  # the warm-up of a chain that starts at the modes
_MODE_TOLERANCE = 0.1  # posterior sds of the effects: the mode only centres the proposals
_TUNING_GAIN = 0.1  # how fast the warm-up adapts each subject's stride
_SWEEPS = 12  # for one that goes on from the last x


def given_history(
    model: CompiledModel, over: CorrelatedRows, points: list[Array], rng: np.random.Generator
) -> JointDraws:
    """For each x, effects drawn given the responses of other rows. Each chain goes on from the last one's state."""
    rows = over.rows
    joint = JointDensity(model, {}, over=over)
    is_normal = joint.effects.is_normal
    modes = conditional_modes(model, points[0], over, np.zeros(rows.n_effects), False)
    reference = joint.effects.unfold(points[0], modes)
    strides = np.ones(rows.grouping.n_subjects)
    last = None
    for x in points:
        density = joint.effects.density(x, model.tails(x), with_slopes=False)
        if density is None:
            raise DataError("A sampled correlation is not positive definite at the history's times. Check them.")
        effects = Effects(density, joint.values, reference, _MODE_TOLERANCE, is_normal)
        u = None if last is None else effects.follow(last, rng, strides, 0, 1 if is_normal else _SWEEPS)
        if u is None and (u := effects.follow(None, rng, strides, _TUNING_GAIN, _FIRST_SWEEPS)) is None:
            raise DataError("The history has no density under some draws. Check that its values and units are right.")
        last = effects
        yield x, joint.effects.fold(x, u)


def values_at(
    model: CompiledModel, target: Target, draws: JointDraws, outputs: Sequence[Expr], marginal: bool = False
) -> Iterator[Array]:
    """(outputs, entries) for each draw: with the effects of new groups at 0, or averaged over all effects."""
    at = repeatedly(target.rows, outputs)
    none = np.zeros(target.rows.n_effects)
    for x, u in draws:
        if marginal:
            yield averaged(model, x, target.rows, outputs)
        else:
            yield at(x, target.carried(model.effects(x, u, target.known)) if target.nodes else none)


class PosteriorPrediction(PredictionBase):
    """What a posterior's `get_prediction`, `forecast` and `impute` return.

    With several outcomes, each Series becomes a frame with a column for each outcome, and each frame has the
    outcome as the outer level of its columns.
    """

    def __init__(
        self,
        model: CompiledModel,
        target: Target,
        draws: JointDraws,
        which: str,
        rng: np.random.Generator,
        marginal: bool = False,
    ) -> None:
        self._model = model
        self._target = target
        self._joint = list(draws)
        self._which = which
        self._rng = rng
        self._marginal = marginal
        self._shares_errors = False
        self._over = target.over if isinstance(target, Forecast) else None

    def _smoothed(self) -> PosteriorPrediction:
        """All rows of a draw get the same error. Each keeps its distribution, and a band through them is smooth."""
        self._shares_errors = True
        return self

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()

    @cached_property
    def _kriging(self) -> Array | None:
        """(2, draws, entries): the mean and the sd of each standardised error, given the observed errors."""
        target = self._target
        if not isinstance(target, Forecast) or target.block is None:
            return None
        found = np.empty((2, len(self._joint), target.rows.n))
        for k, (x, u) in enumerate(self._joint):
            kriging = target.kriging(Evidence(self._model, x, u, self._over))
            assert kriging is not None
            found[:, k] = kriging.shift, np.sqrt(kriging.variance)
        return found

    def _curves(self, which: str) -> Array:
        """(draws, entries)"""
        n_levels = self._model.equations.n_levels
        quantity = quantities.single(
            self._model, which, n_levels if self._marginal else min(len(self._target.nodes), n_levels)
        )
        return np.concatenate(list(values_at(self._model, self._target, self._joint, [quantity], self._marginal)))

    @cached_property
    def _means(self) -> Array:
        model = self._model
        target = self._target
        means = self._curves(self._which)
        if self._kriging is not None:
            at = repeatedly(target.rows, [simulation.normal_log_sd(model)])
            for mean, shift, (x, u) in zip(means, self._kriging[0], self._joint, strict=True):
                log_sd = at(x, target.carried(model.effects(x, u, target.known)))[0]
                mean += np.where(shift == 0, 0, simulation.error_sd(log_sd, mean)) * shift
        return means

    def _weights(self, x: Array, u: Array) -> tuple[Array, Array]:
        """A draw of the errors' and the effects' weights, given each known subject's errors and effects."""
        model = self._model
        target = self._target
        tails = self._model.spec.tails
        if not tails.is_heavy or not target.nodes:
            return Weights.prior(model, x, target.rows.grouping.n_subjects).draw(self._rng)
        evidence = Evidence(model, x, u, self._over)
        weights = evidence.weights_given_effects(evidence.distances)
        return weights.of(target.subjects).draw(self._rng)

    @cached_property
    def _responses(self) -> Array:
        is_blank = self._blank_responses()
        model = self._model
        target = self._target
        rng = self._rng
        rows = target.rows
        trials = bands.trials_of(model, target.rows)
        is_new = target.source < 0
        assert trials is not None
        at = repeatedly(rows, [model.equations.mean(), simulation.normal_log_sd(model)])
        found = np.empty((len(self._joint), rows.n))
        for k, (x, u) in enumerate(self._joint):
            error_weight, effect_weight = self._weights(x, u)
            b = target.carried(model.effects(x, u, target.known))
            if is_new.any():
                b = np.where(is_new, simulation.draw_effects(model, x, rows, effect_weight, rng), b)
            noise = (
                rng.standard_normal(1 if self._shares_errors else rows.n)
                / np.sqrt(error_weight)[rows.grouping.subject_of_entry]
            )
            if self._kriging is not None:
                noise = self._kriging[0, k] + self._kriging[1, k] * noise
            mean, log_sd = at(x, b)
            with np.errstate(all="ignore"):
                y = mean + simulation.error_sd(log_sd, mean) * noise
            found[k] = simulation.with_laws(model, x, b, rows, y, trials, rng)
        return np.where(is_blank, np.nan, found)

    def _limits(self, obs: bool, alpha: float) -> Array:
        """Limits are draws, so those of counts are counts. NaN where more than a stray draw has no value."""
        tail = require_alpha(alpha) / 2
        values = np.sort(self._responses if obs else self._means, axis=0)
        known = np.count_nonzero(~np.isnan(values), axis=0)
        lowest = np.maximum(np.round(tail * (known + 1)).astype(int) - 1, 0)
        limits = np.take_along_axis(values, np.array([lowest, known - 1 - lowest]), axis=0)
        return np.where(len(values) - known > bands.STRAY * tail * len(values), np.nan, limits)

    @property
    def _mean(self) -> Array:
        return self._means.mean(axis=0)

    @property
    def _predictor(self) -> Array:
        return self._curves("linear").mean(axis=0)

    @property
    def _se(self) -> Array:
        return self._means.std(axis=0, ddof=1)

    def _joint_covariance(self) -> Array:
        return np.atleast_2d(np.cov(self._means, rowvar=False))

    def draws(self, obs: bool = False) -> pd.DataFrame:
        """A column for each draw of the mean response, or with `obs` of one response.

        The means of different rows are drawn jointly. The new errors of different rows are independent.

        Parameters
        ----------
        obs : bool
            For a new response, and not for the curve.
        """
        values = self._responses if obs else self._means
        return table_by_row(self._model, self._target, values.T, range(len(values)))
