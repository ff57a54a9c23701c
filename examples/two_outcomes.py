"""Bilirubin and cholesterol over the years, in 312 patients with primary biliary cirrhosis.

Cholesterol is missing at 42% of the visits. Bilirubin at those visits still counts, and helps to fill the gaps.
"""

import nlmixed as nm

pbc = nm.datasets.load("pbcseq").assign(year=lambda d: d["day"] / 365.25)
formulas = ["log(bili) ~ year", "log(chol) ~ year"]

apart = nm.lme(
    formulas, pbc, random="pdBlocked(list(log(bili) ~ year, log(chol) ~ year))", groups="id", resid_cov="diagonal"
).fit()
joint = apart.model.update(random="~ year", resid_cov="general", start=apart).fit()
serial = joint.model.update(correlation="AR1", time="year", start=joint).fit()

print(nm.anova(apart, joint, serial), end="\n\n")
print(serial.summary())
print(serial.impute().summary_frame().head())
