"""The population-averaged mean, E[f(beta, b)] over the random effects (Davidian's equation 9.42)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from nlmixed._kernels.mixtures import Kind
from nlmixed.core.by_draw import at_draws
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.columns import names_in
from nlmixed.design.rows import Rows
from nlmixed.errors import DataError, UnsupportedError, listing
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, leaves
from nlmixed.prediction import skewed
from nlmixed.prediction.evidence import variance_steps
from nlmixed.prediction.layout import new_loadings
from nlmixed.prediction.weights import Weights
from nlmixed.structures.family import Gaussian
from nlmixed.structures.latent import Cumulative

_POINTS = {1: 80, 2: 32, 3: 14, 4: 9, 5: 6}  # Gauss-Hermite points an axis, by the number of effects
_SOBOL_POWER = 13  # of 2: the nodes for more effects than those, before they are mirrored
_SCALE_POINTS = 24  # Gauss-Legendre points in the quantiles of a heavy tail's weight
_BATCH_CELLS = 2_000_000  # outputs times entries times nodes
_NO_MASS = 1e-16  # of a node: lost in rounding beside the total of 1


@lru_cache(maxsize=8)
def _normal_rule(q: int) -> tuple[Array, Array]:
    if q not in _POINTS:
        from scipy.stats import qmc

        nodes = special.ndtri(qmc.Sobol(q, seed=0).random_base2(_SOBOL_POWER))
        return np.vstack([nodes, -nodes]), np.full(2 * len(nodes), 0.5 / len(nodes))
    points, masses = special.roots_hermitenorm(_POINTS[q])
    grid = np.array(list(itertools.product(range(len(points)), repeat=q)))
    mass = (masses / masses.sum())[grid].prod(axis=1)
    is_kept = mass > _NO_MASS
    return points[grid[is_kept]], mass[is_kept]


def _scale_rule(model: CompiledModel, x: Array) -> list[tuple[float, float]]:
    """Values of 1 / sqrt(weight), with their probabilities."""
    law = Weights.prior(model, x).effects
    kind, first, second = law.mixture
    if law.is_normal:
        return [(1.0, 1.0)]
    if kind == Kind.CONTAMINATED:
        return [(1.0, 1 - first), (second**-0.5, first)]
    for family, curve in zip(model.equations.families, model.equations.curves(), strict=True):
        is_linear = isinstance(family, Gaussian) and not leaves(gradient(curve, model.equations.effects), "effect")
        if not (is_linear or family._is_proportion or isinstance(family, Cumulative)):
            raise UnsupportedError(
                "With t or slash random effects a nonlinear curve need not have a mean: that of exp(b) is infinite. "
                "Use level=0, or the median of `simulate`."
            )
    points, masses = special.roots_legendre(_SCALE_POINTS)
    return list(zip(law.quantile((points + 1) / 2) ** -0.5, masses / 2, strict=True))


def _path_rule(model: CompiledModel, x: Array, mean_scale: float) -> tuple[Array, Array, Array]:
    """Nodes for a path's spherical effects at a weight of 1, their masses, and the mean to take off after scaling."""
    q = model.space.q
    if model.space.skew is None:
        return *_normal_rule(q), np.zeros(q)
    nodes, masses = _normal_rule(1 + q)
    halves = -special.ndtri(special.ndtr(-nodes[:, 0]) / 2)  # the values of |z0| with the same ranks
    nodes = skewed.mixed(model, x, halves, nodes[:, 1:])
    return nodes, masses, mean_scale * masses @ nodes  # the rule's own, so that it is exact for a linear model


def averaged(model: CompiledModel, x: Array, rows: Rows, outputs: Sequence[Expr]) -> Array:
    """(outputs, entries). Each entry needs only its own path's distribution, so all groups share the nodes."""
    if not model.space.q:
        return rows.evaluate(outputs, x)
    by = names_in(part for block in model.design.blocks if block.by for part in block.by.source)
    if absent := [name for name in by if rows.table.is_missing(name)[rows.visit].any()]:
        raise DataError(
            f"The random effects' covariance depends on {listing(absent)}, which some rows lack. Fill it in."
        )
    factor = new_loadings(model, x, rows)
    total = np.zeros((len(outputs), rows.n))
    scales = _scale_rule(model, x)
    nodes, masses, mean = _path_rule(model, x, sum(scale * share for scale, share in scales))
    size = max(_BATCH_CELLS // total.size, 1)
    for scale, share in scales:
        for first in range(0, len(nodes), size):
            batch = slice(first, first + size)
            b = factor @ (scale * nodes[batch] - mean).T
            total += at_draws(rows, outputs, x, b) @ (share * masses[batch])
    return total


def average_with_slopes(
    model: CompiledModel, x: Array, rows: Rows, covariance: Array, quantity: Expr | None = None
) -> tuple[Array, Array]:
    """The averaged mean or other quantity, and its (entries, x) derivatives in the parameters that have a variance."""
    space = model.space
    mean = model.equations.mean() if quantity is None else quantity
    values = averaged(model, x, rows, [mean, *gradient(mean, [coefficient(k) for k in range(space.n_fixed)])])
    slopes = np.pad(values[1:].T, [(0, 0), (0, space.size - space.n_fixed)])
    read_directly = leaves([mean], "coefficient")
    for k, step in variance_steps(model, covariance).items():
        if k < space.theta.stop or k >= model.tail_blocks[0].where.start or k in read_directly:
            slopes[:, k] = (averaged(model, x + step, rows, [mean])[0] - values[0]) / step[k]
    return values[0], slopes
