"""The progabide trial of Thall and Vail (1990), with the Poisson model of Davidian's chapter 9 (equation 9.36).

Each patient has a seizure rate at baseline, and a ratio by which it changes under treatment. Does progabide lower it?
"""

import numpy as np
import pandas as pd

import nlmixed as nm

epil = nm.datasets.load("epil").assign(progabide=lambda d: (d.trt == "progabide") * 1)
baseline = epil[epil.period == 1].assign(y=lambda d: d.base, weeks=8, after=0)
counts = pd.concat([baseline, epil.assign(weeks=2, after=1)], ignore_index=True)

formula = "y ~ after + after:progabide + offset(log(weeks)) + (1 + after | subject)"
model = nm.glmm(formula, counts, family="poisson")
result = model.fit("agq")
print(result.summary())

print("\nThe ratio of a patient's seizure rates under progabide and placebo")
print(result.delta_method({"ratio": "exp(`after:progabide`)"}, scale="log").round(3))

print("\nThe approximations, with the true log-likelihood at their estimates")
fits = {method: model.fit(method) for method in ("mql", "pql", "laplace")} | {"agq": result}
table = {method: {**fit.params, "llf": fit.marginal_likelihood().llf} for method, fit in fits.items()}
print(pd.DataFrame(table).round(3))

print("\nSeizures a week: a typical patient has fewer than the population's mean")
arms = pd.DataFrame({"after": [0, 1, 1], "progabide": [0, 0, 1], "weeks": 1}, ["baseline", "placebo", "progabide"])
print(pd.DataFrame({"typical": result.predict(arms, 0), "mean": result.predict(arms, marginal=True)}).round(2))

spread = nm.glmm(formula, counts, family="negative.binomial").fit("agq")
ratio = np.exp(spread.conf_int().loc["after:progabide"])
print(f"\nThe counts vary more than Poisson's: the negative binomial lowers AIC by {result.aic - spread.aic:.0f},")
print(f"and puts the ratio between {ratio[0]:.2f} and {ratio[1]:.2f}.")
