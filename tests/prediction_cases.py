"""Fits that the tests of predictions, diagnostics and plots share, and a dense version of one of them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import nlmixed as nm

R = json.loads((Path(__file__).parent / "reference" / "prediction.json").read_text())
SINE = "sin(2*pi*Time)"
MODELS = {
    "ovary": (
        nm.lme, f"follicles ~ {SINE} + cos(2*pi*Time)", "Ovary",
        {"random": f"list(Mare = pdDiag(~ {SINE}))", "correlation": "corAR1()"},
    ),
    "rats": (
        nm.lme, "weight ~ Time * factor(Diet)", "BodyWeight",
        {"random": "~ Time | Rat", "correlation": "corExp(form = ~ Time)", "weights": "varPower()"},
    ),
    "pixel": (nm.lme, "pixel ~ day + I(day^2)", "Pixel", {"random": "list(Dog = ~ day, Side = ~ 1)"}),
    "theoph": (
        nm.nlme, "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "Theoph",
        {"random": "pdDiag(lKa + lCl ~ 1)", "groups": "Subject"},
    ),
    "pheno": (
        nm.nlme, "conc ~ phenoModel(Subject, time, dose, lCl, lV)", "Phenobarb",
        {"random": "pdDiag(lCl + lV ~ 1)", "groups": "Subject", "start": {"lCl": -5, "lV": 0}},
    ),
    "wheat": (
        nm.gls, "yield ~ variety - 1", "Wheat2",
        {"correlation": "corRatio(c(12.5, 0.2), form = ~ latitude + longitude, nugget = TRUE)"},
    ),
    "strata": (nm.lme, "distance ~ age + Sex", "Orthodont", {"random": "pdSymm(~ 1, by = Sex)", "groups": "Subject"}),
    "ols": (nm.gls, "distance ~ age * Sex", "Orthodont", {}),
    "robust": (nm.lme, "distance ~ age + Sex", "Orthodont", {"random": "~ 1 | Subject", "dist": "t(4)"}),
    "counts": (nm.glmm, "y ~ trt + period + (1 | subject)", "epil", {"family": "poisson"}),
    "herds": (
        nm.glmm, "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "cbpp", {"family": "binomial"},
    ),
}  # fmt: skip


@cache
def fitted(name):
    build, formula, data, options = MODELS[name]
    data = nm.datasets.load(data)
    return build(formula, data, **options).fit("pql" if build is nm.glmm else None), data


def held_at(model, values, **options):
    """Results at given parameters, which are in the order of `params`."""
    return model.fit(hold=dict(zip(model._compiled.space.names, values, strict=True)), **options)


@cache
def two_outcomes(dist="normal"):
    """Sites within subjects, correlation over time with a nugget, and gaps, on a shuffled frame with a text index."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(
        [(f"s{i}", site, t) for i in range(14) for site in "ab" for t in np.sort(rng.uniform(0, 5, 5))],
        columns=["id", "site", "t"],
    )
    data["dose"] = rng.uniform(1, 3, len(data))
    truth = Dense(data, None)
    y = truth.X @ [1, 0.5, -2, 0.2] + np.linalg.cholesky(truth.G + truth.R) @ rng.standard_normal(2 * len(data))
    data[["y1", "y2"]] = np.where(rng.random(len(y)) < 0.15, np.nan, y).reshape(-1, 2)
    data = data.set_axis([f"r{k}" for k in range(len(data))]).sample(frac=1, random_state=1)
    model = nm.lme(
        ["y1 ~ t", "y2 ~ t"], data, random="~ 1 | id/site", dist=dist, weights="varFixed(~ dose)",
        correlation="corExp(c(2, 0.3), form = ~ t, nugget = TRUE, fixed = TRUE)",
    )  # fmt: skip
    return model.fit(reml=False), data


class Dense:
    """The joint normal distribution of that model, for both outcomes at every row of a frame."""

    def __init__(self, data, res):
        D = np.diag([1, 1, 0.5, 0.5]) + 0.2 if res is None else res.cov_re.to_numpy()
        sigma = np.array([[0.3, 0.15], [0.15, 0.4]]) if res is None else res.cov_resid.to_numpy()
        t, sd = data["t"].to_numpy(), np.sqrt(data["dose"].to_numpy())
        self.ids = np.repeat(data["id"].to_numpy(), 2)
        subject, site = (np.equal.outer(*[pd.factorize(data[name])[0]] * 2) for name in ("id", "site"))
        C = np.where(np.eye(len(t)), 1, 0.7 * np.exp(-np.abs(t[:, None] - t) / 2)) * subject * site
        self.outer, self.inner = np.kron(subject, D[:2, :2]), np.kron(subject * site, D[2:, 2:])
        self.G, self.R = self.outer + self.inner, np.kron(C * np.outer(sd, sd), sigma)
        self.X = np.stack([np.kron(np.eye(2), [1, own]) for own in t]).reshape(-1, 4)
        if res is not None:
            self.beta, self.cov = res.fe_params.to_numpy(), res.cov_params().to_numpy()[:4, :4]
            self.y = data.reindex(columns=["y1", "y2"]).to_numpy().ravel()
            self.seen = np.isfinite(self.y)

    def conditional(self, part):
        """For X beta plus a random part with this covariance: its best prediction, and the variances of the error
        that come from beta and from that part.
        """
        seen = self.seen
        gain = np.linalg.solve((self.G + self.R)[np.ix_(seen, seen)], part[seen]).T
        slopes = self.X - gain @ self.X[seen]
        mean = self.X @ self.beta + gain @ (self.y - self.X @ self.beta)[seen]
        return mean, np.einsum("np,pq,nq->n", slopes, self.cov, slopes), np.diag(part - gain @ part[seen])


def column(frame, name):
    """One column of a summary frame with two outcomes, in the order of `Dense`."""
    return frame.xs(name, axis=1, level=1).to_numpy().ravel()
