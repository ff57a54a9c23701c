"""Wrote version2_kinds.zip, with a fit of each kind that needs an optional key. It is never written again."""

import numpy as np
import pandas as pd
from saved_fits import write

import nlmixed as nm

load = nm.datasets.load
teeth = load("Orthodont")
sleep = load("sleepstudy").query("Days % 2 == 0")
counts = load("Salamanders").query("sample == 1").assign(level=lambda d: d["count"].clip(upper=2))
infants = load("Phenobarb").query("Subject < 15")
theoph = {"data": load("Theoph120"), "random": "pdDiag(lKa + lCl ~ 1)", "groups": "Subject"}
oral = "SSfol(Dose, Time, lKe, lKa, lCl)"
line = "Reaction ~ Days + (1 | Subject)"
rails = pd.Index(sorted(set(load("Rail")["Rail"])))
related = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(6), range(6))), rails, rails)
long_form = pd.concat([sleep.assign(kind=1, y=sleep["Reaction"]), sleep.assign(kind=2, y=sleep["Reaction"] // 25 % 7)])

fits = {
    "crossed": nm.lme("log1p(count) ~ mined + (1 | site) + (1 | spp)", counts).fit(),
    "crossed_family": nm.glmm("count ~ mined + (1 | site) + (1 | spp)", counts, family="poisson").fit(),
    "related": nm.lme("travel ~ 1 + (1 | Rail)", load("Rail"), relmat={"Rail": related}).fit(),
    "repeated_measures": nm.gls(
        "distance ~ Sex * visit + us(visit | Subject)", teeth.assign(visit=teeth["age"].map("age {}".format))
    ).fit(),
    "bounded": nm.nlme(f"conc ~ {oral}", **theoph, bounds={"lKe": (-2.4, None)}).fit(),
    "censored": nm.nlme(f"censored(conc, left = 2) ~ {oral}", **theoph).fit("agq"),
    "jointly_censored": nm.lme("censored(Reaction, left = 240) ~ Days + (1 | Subject)", sleep, dist="t(5)").fit(),
    "lifetimes": nm.glmm("Surv(Reaction, Reaction < 350) ~ Days + (1 | Subject)", sleep, family="weibull").fit(),
    "zero_inflated": nm.glmm("count ~ mined + (1 | site)", counts, family="poisson", ziformula="~ mined").fit(),
    "hurdle": nm.glmm("count ~ 1 + (1 | site)", counts, family="truncated_poisson", ziformula="~ mined").fit(),
    "dispersion": nm.lme(line, sleep, dispformula="~ Days").fit(),
    "beta": nm.glmm("I(Reaction / 500) ~ Days + (1 | Subject)", sleep, family="beta_family").fit(),
    "ordinal": nm.glmm("level ~ mined + (1 | spp)", counts, family="cumulative").fit(),
    "written_out": nm.nlme("count ~ loglik(count * a - exp(a))", counts, random="a ~ 1 | site").fit(),
    "long_form": nm.glmm(
        ["y[kind == 1] ~ Days + (1 | Subject)", "y[kind == 2] ~ 1"], long_form, family=["gaussian", "poisson"]
    ).fit(),
    "equation": nm.nlme(
        "circumference ~ size",
        load("Orange"),
        time="age",
        ode={"size": "r / 1000 * size * (1 - size / K)"},
        initial={"size": "first"},
        random="K ~ 1 | Tree",
        start={"r": 3, "K": 200, "first": 20},
    ).fit(),
    "events": nm.nlme(
        "conc ~ central / exp(lV)",
        infants,
        time="time",
        events={"amt": "dose"},
        ode={"central": "-exp(lCl - lV) * central"},
        random="lV ~ 1 | Subject",
        start={"lCl": -5, "lV": 0},
    ).fit("focei"),
    "skewed": nm.lme("distance ~ age + (1 | Subject)", teeth, dist="skew-t(5)").fit(),
    "restricted_quadrature": nm.glmm("count ~ mined + (1 | site)", counts, family="poisson").fit("agq", reml=True),
    "ecm_alone": nm.lme(line, sleep, dist="t(5)").fit("ecm", refine=False, tol=1e-3),
    "skewed_posterior": nm.lme(line, sleep, re_dist="skew-normal").sample(25, 200, 2, seed=1),
    "zero_inflated_posterior": nm.glmm("count ~ mined + (1 | site)", counts, family="poisson", ziformula="~ 1").sample(
        25, 200, 2, seed=1
    ),
}
write(fits, "version2_kinds.zip")
