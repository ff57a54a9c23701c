"""Wang and Castro's (2018) six models, normal or t by three correlation structures, on data of their design.

The best then gives their figures 2, 3 and 5, and a posterior predictive check.

The truth has t tails and uncorrelated visits. The chains are short, which is enough to rank the models. For estimates
to report, give the number of draws: python bayes_six_models.py 2000
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nlmixed as nm

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 150
rng = np.random.default_rng(2018)
week = np.array([0, 2, 7, 10, 14, 28, 56, 84, 168, 196]) / 7


def patient(number):
    scale = rng.gamma(5 / 2, 2 / 5) ** -0.5  # one weight for the effects and the errors
    b = scale * rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]])
    errors = scale * rng.multivariate_normal([0, 0], [[1, -0.75], [-0.75, 1]], len(week))
    errors[rng.random(errors.shape) < 0.15] = np.nan
    rna0 = rng.normal(5, 0.6)
    rna = np.log10(np.exp(12 + b[0] - 3 * week) + np.exp(rna0)) + errors[:, 0]
    cd4 = (17 + b[1]) / (1 + np.exp(-2 - week)) + errors[:, 1]
    return pd.DataFrame({"id": number, "week": week, "rna0": rna0, "rna": rna, "cd4": cd4})


data = pd.concat(map(patient, range(25)), ignore_index=True)
start = {"b1": 12, "b2": -3, "b3": 1, "b4": 17, "b5": -2, "b6": 1}
priors = {name: nm.priors.Normal(value, 3) for name, value in start.items()}
priors |= {"cov(id)": "inverse_wishart(2, diag(2))", "cov(Residual)": "inverse_wishart(2, diag(2))"}

warnings.simplefilter("ignore", nm.ConvergenceWarning)  # the table has each run's diagnostics
posteriors = {}
for dist in ("normal", "t"):
    for correlation in ("UNC", "AR1", "DEC"):
        model = nm.nlme(
            ["rna ~ log10(exp(b1 + b2 * week) + exp(b3 * rna0))", "cd4 ~ b4 / (1 + exp((b5 - week) / b6))"],
            data,
            random="b1 + b4 ~ 1 | id",
            correlation=correlation,
            time="week",
            dist=dist,
            start=start,
        )
        posteriors[f"{dist} {correlation}"] = model.sample(
            draws, min(draws // 2, 1000), chains=2, priors=priors, seed=1
        )

table = pd.concat([posterior.glance() for posterior in posteriors.values()]).set_axis(list(posteriors))
print(table[["eaic", "ebic", "dic", "lpml", "max_rhat", "min_ess", "converged"]].round(2))

best = table["dic"].idxmin()
print(f"\nThe smallest DIC is that of {best}. Some of its imputed values, with 95% intervals:")
imputed = posteriors[best].impute(n_draws=200).summary_frame()["cd4"].dropna()
print(data[["id", "week"]].join(imputed[["mean", "obs_ci_lower", "obs_ci_upper"]], how="inner").head().round(2))

posterior = posteriors[best]
print("\nThe patients who lie furthest from the model:")
print(posterior.outliers().nsmallest(3, "pvalue")[["error_weight", "distance", "pvalue"]].round(3))
check = posterior.predictive_check(["sd", "subject_sd", "kurtosis", "autocorrelation"], n_sim=300)
print(f"\n{check}")

posterior.plot_fits(subjects=[0], band=["confidence", "forecast"])  # figure 2
posterior.plot_ranef("pairs")  # figure 3
posterior.plot_fits(subjects=[0, 1], imputed=True)  # figure 5
check.plot()
plt.show()
