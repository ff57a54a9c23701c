"""Phenobarbital in 59 newborns, each with many doses and one to six concentrations (Davidian and Giltinan 1995).

The question is how clearance and volume depend on birth weight and on a low Apgar score.
"""

import nlmixed as nm

infants = nm.datasets.load("Phenobarb")

base = nm.nlme(
    "conc ~ bolus1(Subject, time, dose, V, Cl)",
    infants,
    define={"V": "exp(lV)", "Cl": "exp(lCl)"},
    random="pdDiag(lCl + lV ~ 1)",
    groups="Subject",
    weights="varPower(fixed = 1)",  # a constant coefficient of variation
    start={"lCl": -5, "lV": 0},
).fit()

# The random effects of the model with no covariates point to weight.
print(base.ranef().corrwith(infants.groupby("Subject")["Wt"].first()), end="\n\n")

weight = base.model.update(fixed="lCl + lV ~ log(Wt)", start=base).fit()
apgar = weight.model.update(fixed=["lCl ~ log(Wt)", "lV ~ log(Wt) + I(Apgar < 5)"], start=weight).fit()

print(nm.anova(base, weight, apgar), end="\n\n")
print(apgar.summary())
