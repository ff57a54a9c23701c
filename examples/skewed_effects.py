"""Bilirubin in primary biliary cirrhosis: most patients are near normal, and a few are far above it and rising."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nlmixed as nm

pbc = nm.datasets.load("pbcseq").eval("year = day / 365.25")
model = nm.lme("log(bili) ~ year", pbc, random="~ year | id")
fits = {dist: model.update(dist=dist).fit(reml=False) for dist in ("normal", "skew-normal", "t", "skew-t")}
print(pd.concat({dist: fit.glance()[["n_params", "llf", "aic"]] for dist, fit in fits.items()}).droplevel(1).round(1))
print(fits["skew-t"].summary())

# The range of a new patient's first measurement, beside those that were seen.
first = pbc[pbc["day"] == 0]
ranges = {"observed": first["bili"].quantile([0.025, 0.975]).to_numpy()}
for dist, fit in fits.items():
    limits = fit.get_prediction(first.iloc[:1], level=0).summary_frame()[["obs_ci_lower", "obs_ci_upper"]]
    ranges[dist] = np.exp(limits.to_numpy()[0])
print(pd.DataFrame(ranges, ["2.5%", "97.5%"]).round(2))

figure, axes = plt.subplots(layout="constrained")
bins = np.linspace(-3, 5, 33)
axes.hist(np.log(first["bili"]), bins, density=True, color="0.8", label="observed")
for dist in ("normal", "skew-normal"):
    simulated = fits[dist].simulate(200, first, seed=1).to_numpy().ravel()
    axes.hist(simulated, bins, density=True, histtype="step", linewidth=2, label=dist)
axes.set(xlabel="log bilirubin at entry", ylabel="density")
axes.legend()
plt.show()
