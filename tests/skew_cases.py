"""Data with skewed random effects, and their likelihoods by dense sums that share no code with the package."""

import numpy as np
import pandas as pd
from scipy import special, stats

HALF_MEAN = np.sqrt(2 / np.pi)
HALF_VARIANCE = 1 - 2 / np.pi


def parts(sds, correlation, skewness):
    """Delta and G G' of b = Delta |z0| + G z, from the covariance and each effect's coefficient of skewness."""
    sds = np.atleast_1d(sds).astype(float)
    covariance = np.outer(sds, sds) * np.where(np.eye(len(sds)), 1, correlation)
    third_moment = np.sqrt(2 / np.pi) * (4 / np.pi - 1)  # central, of |z0|
    delta = sds * np.cbrt(np.atleast_1d(skewness) / third_moment)
    return delta, covariance - HALF_VARIANCE * np.outer(delta, delta)


def weights(kind="normal", df=None, n=60):
    """Values of the weight, with their probabilities."""
    if kind == "normal":
        return np.ones(1), np.ones(1)
    if kind == "t":
        logs, step = np.linspace(-14, 3.5, n, retstep=True)
        return np.exp(logs), stats.gamma.pdf(np.exp(logs), df / 2, scale=2 / df) * np.exp(logs) * step
    points, masses = special.roots_legendre(n)
    root = (points + 1) / 2  # of w^(1/4)
    return root**4, masses / 2 * 4 * df * root ** (4 * df - 1)


def half_mean(law):
    values, masses = law
    return np.sqrt(2 / np.pi) * (masses / np.sqrt(values)).sum()


def effect_density(b, delta, rest, w=1.0, centre=HALF_MEAN):
    """Azzalini's form, at the rows of b, given the weight. A column of weights gives a row for each."""
    scale = rest + np.outer(delta, delta)
    slant = np.linalg.solve(scale, delta)
    slant /= np.sqrt(1 - slant @ delta)
    located = b + centre * delta
    squares = np.einsum("ij,ji->i", located, np.linalg.solve(scale, located.T))
    symmetric = (w / (2 * np.pi)) ** (len(delta) / 2) * np.exp(-w * squares / 2) / np.sqrt(np.linalg.det(scale))
    return 2 * symmetric * special.ndtr(np.sqrt(w) * (located @ slant))


def grid(*axes):
    """The points of a product of even axes, and the volume of a cell."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return points, np.prod([axis[1] - axis[0] for axis in axes])


def joint_on_grid(y, means, sigma, b, delta, rest, effect_law=None, error_law=None, is_shared=False):
    """p(y, b) at the rows of b, where `means` is (points, rows)."""
    effect_law = effect_law or weights()
    error_law = error_law or weights()
    squares = ((y - means) ** 2).sum(axis=1) / sigma**2
    centre = half_mean(effect_law)

    effects = effect_density(b, delta, rest, effect_law[0][:, None], centre)
    w = (effect_law if is_shared else error_law)[0][:, None]
    errors = (w / (2 * np.pi * sigma**2)) ** (len(y) / 2) * np.exp(-w * squares / 2)
    return effect_law[1] @ (errors * effects) if is_shared else (error_law[1] @ errors) * (effect_law[1] @ effects)


def draw_effects(rng, n, delta, rest, df=None):
    """Skew-normal, or skew-t. Also gives the weights."""
    w = np.ones(n) if df is None else rng.gamma(df / 2, 2 / df, n)
    b = np.abs(rng.standard_normal((n, 1))) * delta + rng.multivariate_normal(0 * delta, rest, n)
    centre = half_mean(weights() if df is None else weights("t", df))
    return b / np.sqrt(w)[:, None] - centre * delta, w


def growth(n=80, skewness=(0.7, 0.1), df=None, seed=0, sigma=0.6, visits=5):
    """y = 5 + t, with a skewed intercept and slope."""
    rng = np.random.default_rng(seed)
    b, w = draw_effects(rng, n, *parts([1.5, 0.5], 0.3, skewness), df)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), visits), "t": np.tile(np.arange(visits, dtype=float), n)})
    errors = sigma * rng.standard_normal(len(data)) / np.sqrt(w[data.id])
    return data.assign(y=5 + b[data.id, 0] + (1 + b[data.id, 1]) * data.t + errors)


def decay(n=60, skewness=0.8, seed=0):
    """y = a exp(-exp(lk) t), with a skewed lk."""
    rng = np.random.default_rng(seed)
    b, _ = draw_effects(rng, n, *parts(0.5, 1, skewness))
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "t": np.tile([0.3, 1.0, 2.0, 4.0], n)})
    return data.assign(y=10 * np.exp(-np.exp(-0.7 + b[data.id, 0]) * data.t) + 0.5 * rng.standard_normal(len(data)))


def counts(n=80, skewness=0.8, seed=0):
    """Poisson, with a skewed intercept."""
    rng = np.random.default_rng(seed)
    b, _ = draw_effects(rng, n, *parts(0.7, 1, skewness))
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "t": np.tile(np.arange(4.0), n)})
    return data.assign(y=rng.poisson(np.exp(1.5 + 0.1 * data.t + b[data.id, 0])))
