"""Models for glmmTMB and ordinal, and a censored fit beside the same one uncensored."""

from __future__ import annotations

from markup import duration, table
from peers import timed
from workloads import Case

import nlmixed as nm

AS_GLMMTMB = {"curvature": "observed"}


def cases() -> list[Case]:
    salamanders = nm.datasets.load("Salamanders").assign(level=lambda d: d["count"].clip(upper=3))
    sleep = nm.datasets.load("sleepstudy")
    by_species = "count ~ spp + mined + (1 | site)"
    by_mining = "count ~ mined + (1 | site)"
    herds = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    models = {
        "zero-inflated": (by_species, salamanders, {"family": "poisson", "ziformula": "~ mined"}),
        "nbinom1": (by_species, salamanders, {"family": "nbinom1"}),
        "dispersion": (by_mining, salamanders, {"family": "nbinom2", "dispformula": "~ DOY"}),
        "hurdle": (by_mining, salamanders, {"family": "truncated_poisson", "ziformula": "~ mined + (1 | site)"}),
        "beta-binomial": (herds, nm.datasets.load("cbpp"), {"family": "betabinomial"}),
        "beta": ("I(Reaction / 500) ~ Days + (1 | Subject)", sleep, {"family": "beta_family"}),
        "log link": ("Reaction ~ Days + (1 | Subject)", sleep, {"family": 'gaussian(link = "log")'}),
    }
    ordinal = ("ordered(level) ~ spp + mined + (1 | site)", salamanders, {"family": "cumulative"})
    found = [Case(name, "glmm", *model, AS_GLMMTMB, "glmmTMB") for name, model in models.items()]
    return [*found, Case("ordinal", "glmm", *ordinal, AS_GLMMTMB, "ordinal")]


def theophylline_seconds(response: str, method: str) -> float:
    formula = f"{response} ~ SSfol(Dose, Time, lKe, lKa, lCl)"
    args = {"random": "pdDiag(lKa + lCl ~ 1)", "groups": "Subject"}
    fit = {"method": method, "seed": 1} if method == "saem" else {"method": method}
    return timed(Case(response, "nlme", formula, nm.datasets.load("Theoph120"), args, fit).run).seconds


def censoring() -> str:
    rows = []
    for method in ("laplace", "agq", "saem"):
        plain = theophylline_seconds("conc", method)
        censored = theophylline_seconds("censored(conc, left = 2)", method)
        rows.append([f"`{method}`", duration(censored), duration(plain), f"{censored / plain:.2f}"])
    return table(("method", "censored", "uncensored", "times as long"), rows)
