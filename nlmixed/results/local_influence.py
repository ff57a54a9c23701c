"""Cook's (1986) local influence: how sharply the likelihood falls as a small perturbation moves the estimates.

Along a unit vector l of perturbations, the likelihood displacement has the curvature 2 l' F l. Here F = S' C^-1 S, for
the sensitivity S of the chosen parameters and their covariance C. With all parameters that is Delta' V Delta.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.errors import ModelError
from nlmixed.resampling.perturbations import perturbed
from nlmixed.resampling.repeat import Refitter
from nlmixed.resampling.tables import Tabulated

_DEPENDENT = 1e-8  # an eigenvalue of the estimates' correlations, under which one is a function of the others
_NO_MOVE = 1e-6  # in standard errors, for a perturbation of length 1: less is the rounding of the differences
_BENCHMARK = 2  # times the mean curvature (Lesaffre and Verbeke 1998; Poon and Poon 1999)
_SHOWN = 10


@dataclass(frozen=True, repr=False)
class LocalInfluence(Tabulated):
    """What `local_influence` returns. Its rows are subjects, or responses if those were perturbed.

    Attributes
    ----------
    curvature : Series
        Cook's normal curvature when that one alone is perturbed, which is Lesaffre and Verbeke's C_i.
    conformal : Series
        Poon and Poon's conformal normal curvature: the same on a scale from 0 to 1.
    direction : Series
        The unit vector of perturbations along which the curvature is largest. It shows those that act together.
    max_curvature : float
        The curvature along it.
    sensitivity : DataFrame
        The estimates' derivatives in each perturbation. Under case weights they approximate deletion's `dfbeta`.
    perturbation, likelihood : str
        What was perturbed, and how the likelihood was integrated.
    """

    curvature: pd.Series
    conformal: pd.Series
    direction: pd.Series
    max_curvature: float
    sensitivity: pd.DataFrame
    perturbation: str
    likelihood: str

    @property
    def benchmark(self) -> float:
        """Twice the mean `curvature`. It is a rule of thumb for what deserves a look, and no test."""
        return _BENCHMARK * float(self.curvature.mean())

    def summary_frame(self) -> pd.DataFrame:
        """The `curvature`, `conformal` and `direction`, and whether the curvature is `over` the `benchmark`."""
        frame = pd.concat([self.curvature, self.conformal, self.direction], axis=1)
        return frame.assign(over=self.curvature > self.benchmark)

    def _table(self) -> tuple[str, pd.DataFrame]:
        shown = self.summary_frame().sort_values("curvature", ascending=False).head(_SHOWN)
        title = f"Local influence, {self.perturbation} perturbation, {self.likelihood} likelihood"
        return f"{title}: the {len(shown)} largest of {len(self.curvature):,}", shown.round(4)

    def plot(self, n_labels: int = 5, *, fig: Any = None) -> Any:
        """The `curvature` with its `benchmark`, and the `direction`.

        Parameters
        ----------
        n_labels : int
            The most to name in each panel.
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots.subjects import plot_local_influence

        return plot_local_influence(self.curvature, self.benchmark, self.direction, self.perturbation, n_labels, fig)


def local_influence(refit: Refitter, perturbation: str, params: Any) -> LocalInfluence:
    sensitivity, covariance, likelihood = perturbed(refit, perturbation, params)
    index = sensitivity.index
    units = np.sqrt(covariance.diagonal()) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    is_kept = values > _DEPENDENT
    half = (sensitivity.to_numpy() / units) @ vectors[:, is_kept] / np.sqrt(values[is_kept])  # F = half half'
    directions, roots, _ = np.linalg.svd(half, full_matrices=False)
    if not (roots.size and roots[0] > _NO_MOVE):
        raise ModelError(f"The {perturbation} perturbation moves none of these parameters. Is a variance 0?")
    diagonal = np.square(half).sum(axis=1)
    direction = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
    return LocalInfluence(
        pd.Series(2 * diagonal, index, name="curvature"),
        pd.Series(diagonal / np.linalg.norm(roots**2), index, name="conformal"),
        pd.Series(direction, index, name="direction"),
        float(2 * roots[0] ** 2),
        sensitivity,
        perturbation,
        likelihood,
    )
