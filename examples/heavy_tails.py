"""The theophylline analysis of Meza, Osorio and De la Cruz (2012): heavy tails, and the subjects that need them."""

import matplotlib.pyplot as plt
import pandas as pd

import nlmixed as nm

model = nm.nlme(
    "conc ~ SSfol(Dose, Time, lCl - lV, lKa, lCl)",
    nm.datasets.load("Theoph120"),
    random="pdDiag(lKa + lV + lCl ~ 1)",
    groups="Subject",
    start={"lKa": 0.5, "lV": -0.7, "lCl": -3.2},
)

tails = {  # of the errors, and of the random effects
    "normal": ("normal", "normal"),
    "t / t": ("t(3)", "t(4)"),
    "slash / t": ("slash(1.5)", "t(3)"),
    "slash / slash": ("slash(1.25)", "slash(1.5)"),
    "t / slash": ("t(3.5)", "slash(1.5)"),
}
fits = {
    name: model.update(resid_dist=errors, re_dist=effects).fit("saem", seed=1)
    for name, (errors, effects) in tails.items()
}
table = {name: {**fit.params.iloc[:7], "llf": fit.llf, "its error": fit.llf_error} for name, fit in fits.items()}
print(pd.DataFrame(table).round(3))

best = fits["t / slash"]
print(best.summary())

weights = best.outliers()[["error_weight", "effect_weight"]]
print(weights.round(2).T.to_string())
print("Odd measurements: subjects", weights.error_weight.nsmallest(2).index.tolist())
print("Odd parameters: subjects", weights.effect_weight.nsmallest(2).index.tolist())

best.plot_outliers()
best.plot_history()
plt.show()
