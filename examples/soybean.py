"""Growth of two soybean genotypes over three seasons (Davidian and Giltinan 1995).

Leaf weight follows a logistic curve in each plot, and its spread grows with its size.
"""

import nlmixed as nm

soybean = nm.datasets.load("Soybean", factors=True)
curve = "weight ~ SSlogis(Time, Asym, xmid, scal)"

# Separate fits show that the final weight varies most. A warning names one plot that never levels off.
plots = nm.nlsList(curve, soybean, groups="Plot")
print(plots.groupby("term")["estimate"].quantile([0.25, 0.5, 0.75]).unstack(), end="\n\n")

constant = nm.nlme(curve, soybean, random="Asym ~ 1 | Plot").fit()
power = constant.model.update(weights="varPower()", start=constant).fit()
covariates = power.model.update(
    fixed=["Asym ~ Year * Variety", "xmid ~ Year + Variety", "scal ~ Year"], start=power
).fit()

print(nm.anova(constant, power, covariates), end="\n\n")
print(covariates.anova(), end="\n\n")
print(covariates.summary())
