"""Linear mixed models written out with full matrices, sharing no code with the package.

The formulas are those of Pinheiro and Bates (2000, chapter 5) and Wang (2015).
"""

import numpy as np
from scipy.linalg import solve_triangular


def same(*labels):
    """Which pairs of rows agree in all these columns."""
    return np.logical_and.reduce([np.equal.outer(np.asarray(c), np.asarray(c)) for c in labels])


def covariance(sds, correlations=()):
    """From standard deviations, and the correlations below the diagonal row by row."""
    matrix = np.zeros((len(sds), len(sds)))
    matrix[np.tril_indices(len(sds), -1)] = correlations if len(correlations) else 0
    return (matrix + matrix.T + np.eye(len(sds))) * np.outer(sds, sds)


def arma(lags, ar, ma):
    """The autocorrelations, from a long moving-average expansion."""
    psi = np.zeros(600)
    psi[: len(ma) + 1] = [1, *ma]
    for j in range(1, len(psi)):
        psi[j] += sum(a * psi[j - k] for k, a in enumerate(ar, 1) if k <= j)
    gamma = np.correlate(psi, psi, "full")[len(psi) - 1 :]
    return gamma[np.asarray(lags, int)] / gamma[0]


CORRELATIONS = {
    "corCompSymm": lambda d, rho: np.full(d.shape, rho),
    "corAR1": lambda d, phi: phi**d,
    "corCAR1": lambda d, phi: phi**d,
    "corDEC": lambda d, phi, damping: phi ** (d**damping),
    "corExp": lambda d, r: np.exp(-d / r),
    "corGaus": lambda d, r: np.exp(-((d / r) ** 2)),
    "corLin": lambda d, r: (1 - d / r) * (d < r),
    "corRatio": lambda d, r: 1 / (1 + (d / r) ** 2),
    "corSpher": lambda d, r: (1 - 1.5 * d / r + 0.5 * (d / r) ** 3) * (d < r),
}


def log_density(residual, v):
    """Of a normal vector with the covariance v."""
    root = np.linalg.cholesky(v)
    z = solve_triangular(root, residual, lower=True)
    return -0.5 * (len(z) * np.log(2 * np.pi) + z @ z) - np.log(root.diagonal()).sum()


def generalised_least_squares(y, x, v):
    """The fixed effects and their covariance."""
    weighted = np.linalg.solve(v, x)
    unscaled = np.linalg.inv(x.T @ weighted)
    return unscaled @ weighted.T @ y, unscaled


def profile_log_likelihood(y, x, v, reml=False):
    """With the fixed effects at their best, or integrated out."""
    beta, unscaled = generalised_least_squares(y, x, v)
    return log_density(y - x @ beta, v) + reml * 0.5 * np.linalg.slogdet(2 * np.pi * unscaled)[1]
