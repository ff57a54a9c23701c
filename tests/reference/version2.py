"""Wrote version2.zip, with the release that first wrote version 2 of the format. It is never written again."""

import numpy as np
from saved_fits import write

import nlmixed as nm

load = nm.datasets.load
teeth = load("Orthodont")
two = teeth.assign(other=np.where(np.arange(108) % 5, np.sin(np.arange(108) ** 2), np.nan))
oats = load("Oats").query("Variety != 'Victory' or nitro != 0.6")
theoph = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
infants = "conc ~ bolus1(Subject, time, dose, exp(lV), exp(lCl))"
empty_cell = {"Variety[T.Victory]:factor(nitro)[T.0.6]": 0}

fits = {
    "nonlinear": nm.nlme(theoph, load("Theoph"), random="pdDiag(lKa + lCl ~ 1)", groups="Subject").fit(),
    "structures": nm.lme(
        "distance ~ ns(age, df = 2) + Sex + (1 | Subject)", teeth, weights="varIdent(form = ~ 1 | Sex)", dist="t(5)"
    ).fit(),
    "outcomes": nm.lme(
        ["distance ~ age", "other ~ Sex"], two, random="distance ~ 1 | Subject", correlation="AR1", time="age"
    ).fit(),
    "family": nm.glmm("y ~ trt + (1 | subject)", load("epil"), family="poisson").fit(cov_type="sandwich"),
    "doses": nm.nlme(infants, load("Phenobarb").query("Subject < 15"), random="lV ~ 1 | Subject").fit(),
    "singular": nm.lme("conc ~ age + (age | Lot)", load("IGF")).fit(),
    "empty_cell": nm.lme("yield ~ Variety * factor(nitro) + (1 | Block)", oats).fit(hold=empty_cell),
    "posterior": nm.lme("travel ~ 1 + (1 | Rail)", load("Rail")).sample(25, 200, 2, seed=1),
}
write(fits, "version2.zip")
