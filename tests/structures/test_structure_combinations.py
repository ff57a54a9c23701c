"""Random combinations of structures, against the likelihood written with full matrices."""

import itertools

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

GROUPS = ("id", "part", "piece")
CORRELATIONS = {
    None: [],
    "corCompSymm": [0.3],
    "corSymm": [0.5, 0.3, 0.1, 0.4, 0.2, 0.45],
    "corAR1": [-0.5],
    "corCAR1": [0.6],
    "corDEC": [0.6, 1.4],
    "corARMA": [0.5, -0.2, 0.3],
    **{name: [2.6] for name in ("corExp", "corLin", "corSpher")},
    **{name: [1.1] for name in ("corGaus", "corRatio")},
}
VARIANCES = {
    None: ([], lambda d: 1.0),
    "varFixed(~ v)": ([], lambda d: np.sqrt(d.v)),
    "varIdent(form = ~ 1 | kind)": ([1.5], lambda d, ratio: np.where(d.kind == "b", ratio, 1)),
    "varPower(form = ~ v | kind)": ([0.7, -0.3], lambda d, a, b: d.v ** np.where(d.kind == "a", a, b)),
    "varExp(form = ~ v)": ([0.3], lambda d, expon: np.exp(expon * d.v)),
    "varConstPower(form = ~ v, fixed = list(power = 2))": ([0.5, 2], lambda d, const, power: const + d.v**power),
    "varComb(varFixed(~ v), varExp(form = ~ x))": ([0.2], lambda d, expon: np.sqrt(d.v) * np.exp(expon * d.x)),
}


class Drawn:
    """A model with its data. `matrix` reads the variance parameters in their documented order."""

    def __init__(self, seed, to_fit=False):
        self.rng = rng = np.random.default_rng(seed)
        self.correlation = list(CORRELATIONS)[seed % len(CORRELATIONS)]
        self.outcomes = ["y0", "y1", "y2"][: rng.choice([1, 1, 2, 2, 3])]
        depth = rng.choice([0, 1, 1, 2, 3])
        depth *= not (to_fit and self.correlation == "corSymm")  # together they need far more data than this
        self.patterns = [self.pick(["pdSymm", "pdDiag", "pdIdent", "pdCompSymm", "pdBlocked"]) for _ in range(depth)]
        self.has_by = [rng.random() < 0.25 for _ in range(depth)]
        self.has_nugget = self.correlation not in (None, "corCompSymm", "corSymm") and rng.random() < 0.4
        self.is_diagonal = len(self.outcomes) > 1 and rng.random() < 0.3
        self.weights = [self.pick(list(VARIANCES)) for _ in self.outcomes]
        self.groups = GROUPS[: max(depth, 1)]
        self.terms = ["one", "x"] if len(self.outcomes) == 1 else ["one"]
        self.wide = self.visits(140 if to_fit else 48)
        is_seen = rng.random((len(self.wide), len(self.outcomes))) > self.pick([0, 0.2])
        visit, outcome = np.nonzero(is_seen)
        self.long = long = self.wide.iloc[visit].assign(visit=visit, outcome=outcome).reset_index(drop=True)
        self.x = np.column_stack([(outcome == k) * long[c] for k in range(is_seen.shape[1]) for c in ("one", "x")])
        self.truth = np.array([*rng.normal(size=self.x.shape[1]), *self.variance_parameters()])
        root = np.linalg.cholesky(self.matrix(self.truth))
        self.y = self.x @ self.truth[: self.x.shape[1]] + root @ rng.normal(size=len(long))
        table = np.full(is_seen.shape, np.nan)
        table[visit, outcome] = self.y
        self.wide[self.outcomes] = table

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def visits(self, size):
        rng, rows = self.rng, []
        counts = [max(8, size // len(self.outcomes) // 2 ** (len(self.groups) - 1)), 2, 2][: len(self.groups)]
        is_whole = self.correlation in ("corSymm", "corAR1", "corARMA") or rng.random() < 0.5
        for labels in itertools.product(*map(range, counts)):
            times = rng.choice(4 if self.correlation == "corSymm" else 7, rng.integers(1, 5), replace=False) + 1.0
            rows += [(*labels, t + (0 if is_whole else rng.uniform(0, 0.5))) for t in times]
        frame = pd.DataFrame(rows, columns=[*self.groups, "t"]).sample(frac=1, random_state=rng)
        n = len(frame)
        arm, kind = np.where(frame.id % 2, "treated", "control"), rng.choice(["a", "b"], n)
        return frame.assign(one=1.0, x=rng.normal(size=n), v=rng.uniform(0.5, 2, n), arm=arm, kind=kind)

    def variance_parameters(self):
        rng, r = self.rng, len(self.outcomes)
        q, values = len(self.terms) * r, []
        for pattern, has_by in zip(self.patterns, self.has_by, strict=True):
            n_sds = 1 if pattern in ("pdIdent", "pdCompSymm") else q
            n_correlations = {"pdSymm": q * (q - 1) // 2, "pdCompSymm": 1}.get(pattern, 0)
            for _ in range(1 + has_by):
                values += [*rng.uniform(0.7, 1.5, n_sds), *rng.uniform(-0.4, 0.4, n_correlations)]
        values += [*rng.uniform(0.5, 1, r), *rng.uniform(-0.4, 0.4, 0 if self.is_diagonal else r * (r - 1) // 2)]
        values += CORRELATIONS[self.correlation] + [0.2] * self.has_nugget
        return values + [value for name in self.weights for value in VARIANCES[name][0]]

    def matrix(self, params):
        long, r, waiting = self.long, len(self.outcomes), iter(params[self.x.shape[1] :])

        def take(n):
            return [next(waiting) for _ in range(n)]

        z = np.column_stack([(long.outcome == k) * long[c] for k in range(r) for c in self.terms])
        q, total = z.shape[1], 0
        pairs = q * (q - 1) // 2
        for level, (pattern, has_by) in enumerate(zip(self.patterns, self.has_by, strict=True)):
            is_same = dense.same(*(long[g] for g in self.groups[: level + 1]))
            arms = [np.asarray(long.arm == arm) for arm in ("control", "treated")] if has_by else [np.ones(len(z))]
            if pattern == "pdBlocked":  # of single effects, each with all its strata
                matrices = [np.diag(sds) ** 2 for sds in np.reshape(take(q * len(arms)), (q, -1)).T]
            else:
                matrices = [
                    dense.covariance(take(1) * q, take(1) * pairs if pattern == "pdCompSymm" else ())
                    if pattern in ("pdIdent", "pdCompSymm")
                    else dense.covariance(take(q), take(pairs) if pattern == "pdSymm" else ())
                    for _ in arms
                ]
            total += sum(z @ d @ z.T * is_same * arm for d, arm in zip(matrices, arms, strict=True))
        sigma = dense.covariance(take(r), () if self.is_diagonal else take(r * (r - 1) // 2))
        serial = self.serial(take(len(CORRELATIONS[self.correlation]))) * (1 - sum(take(self.has_nugget)))
        serial = np.where(dense.same(long.visit), 1, serial) * dense.same(*(long[g] for g in self.groups))
        functions = [VARIANCES[name] for name in self.weights]
        sd = sum((long.outcome == k) * f(long, *take(len(own))) for k, (own, f) in enumerate(functions)).to_numpy()
        assert next(waiting, None) is None
        return total + sigma[np.ix_(long.outcome, long.outcome)] * serial * np.outer(sd, sd)

    def serial(self, values):
        t = self.long.t.to_numpy()
        distance = np.abs(t[:, None] - t)
        if self.correlation == "corSymm":
            upper = np.zeros((5, 5))
            upper[1:, 1:][np.triu_indices(4, 1)] = values
            return (upper + upper.T)[np.ix_(t.astype(int), t.astype(int))]
        if self.correlation == "corARMA":
            return dense.arma(distance, values[:2], values[2:])
        return dense.CORRELATIONS[self.correlation](distance, *values) if self.correlation else 0.0

    def model(self, as_curves=False):
        """`as_curves` writes the same model for nlme or gnls."""
        if as_curves:
            formulas = [f"{y} ~ one{y} + x{y} * x" for y in self.outcomes]
            effects = [f"{term}{y} ~ 1" for y in self.outcomes for term in self.terms]
        else:
            formulas = [f"{y} ~ x" for y in self.outcomes]
            effects = [f"{y} ~ {'1' if term == 'one' else '0 + x'}" for y in self.outcomes for term in self.terms]
        options = {"time": "t", "weights": self.weights, "resid_cov": "diagonal" if self.is_diagonal else None}
        if self.correlation:
            settings = ["p = 2", "q = 1"] * (self.correlation == "corARMA") + ["nugget = TRUE"] * self.has_nugget
            options["correlation"] = f"{self.correlation}({', '.join(settings)})"
        if as_curves:
            options["fixed"] = " + ".join(f"one{y} + x{y}" for y in self.outcomes) + " ~ 1"
        if not self.patterns:
            return (nm.gnls if as_curves else nm.gls)(formulas, self.wide, groups="id", **options)
        random = {
            group: f"{pattern}(list({', '.join(effects)}){', by = arm' * has_by})"
            for group, pattern, has_by in zip(self.groups, self.patterns, self.has_by, strict=True)
        }
        return (nm.nlme if as_curves else nm.lme)(formulas, self.wide, random=random, **options)


@pytest.mark.parametrize("seed", range(48))
def test_likelihood_at_given_parameters(seed):
    drawn = Drawn(seed)
    residual = drawn.y - drawn.x @ drawn.truth[: drawn.x.shape[1]]
    expected = dense.log_density(residual, drawn.matrix(drawn.truth))
    assert drawn.model().loglike(drawn.truth) == pytest.approx(expected, abs=1e-8)
    # Laplace's method is exact here, and runs on the kernels for curves.
    assert drawn.model(as_curves=True).loglike(drawn.truth, method="laplace") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(100, 113))
def test_fit_maximises_the_dense_likelihood(seed):
    drawn = Drawn(seed, to_fit=True)
    reml, p = drawn.rng.random() < 0.5, drawn.x.shape[1]
    as_curves = drawn.rng.random() < 0.5
    result = drawn.model(as_curves).fit(reml=reml)
    params = result.params.to_numpy(copy=True)
    if as_curves and not (reml or drawn.patterns) and len(drawn.outcomes) == 1:  # gnls divides by N - p, as in nlme
        params[p] *= np.sqrt(1 - p / len(drawn.y))

    def profile(values):
        return dense.profile_log_likelihood(drawn.y, drawn.x, drawn.matrix(values), reml)

    assert result.converged, result.notes
    beta, covariance = dense.generalised_least_squares(drawn.y, drawn.x, drawn.matrix(params))
    assert result.llf == pytest.approx(profile(params), abs=1e-6)
    assert result.llf > profile(drawn.truth)
    assert_allclose(params[:p], beta, atol=1e-6)
    assert_allclose(result.bse_fe**2, covariance.diagonal() * (1 if reml else len(drawn.y) / (len(drawn.y) - p)), 1e-5)
    for share in (0.003, 0.03):  # the way to the true values stays within range
        assert profile(params + share * (drawn.truth - params)) < result.llf + 1e-6
