"""A change in the response's unit must rescale each fit, and change nothing else."""

import numpy as np
import sweep_cases as cases

import nlmixed as nm

MODELS = [
    {},
    {"weights": "varPower()"},
    {"weights": "varConstProp()", "correlation": "corCAR1(form = ~ t)"},
    {"weights": "varExp()", "dist": "t(4)"},
    {"resid_dist": "t(4)", "re_dist": "slash(2)"},
    {"random": "pdDiag(a + b ~ 1, by = arm)", "formula": ["y ~ a * exp(b * s) + c * x", "y2 ~ c2 * a"]},
    {"random": {"id": "a + b ~ 1", "visit": "a ~ 1"}, "groups": None},
    {"family": 'Gamma(link = "identity")'},
]


def models(options):
    """Each unit, with the model whose first response is in it."""
    random = "nested" if "groups" in options else "pdSymm"
    data = cases.simulate(cases.PLAIN | {"random": random, "weights": "varPower"}, 0)
    for unit in (1, 1e8, 1e-8):
        start = {"a": 1.5 * unit, "b": -0.3, "c": 0.2 * unit} | ({"c2": 0.5 / unit} if "formula" in options else {})
        plain = {"formula": "y ~ a * exp(b * s) + c * x", "random": "a + b ~ 1", "groups": "id", "start": start}
        yield unit, nm.nlme(data=data.assign(y=data.y * unit), **(plain | options))


def difference(fit, plain, unit):
    """In words, or nothing. Draws may take another path, so their fits need only be near."""
    is_ml = hasattr(fit, "llf")
    gap = fit.llf + len(fit.model.endog) * np.log(unit) - plain.llf if is_ml else 0
    ratios = (fit.fe_params / fit.bse_fe) / (plain.fe_params / plain.bse_fe)
    is_same = not is_ml or fit.converged == plain.converged and len(fit.boundary) == len(plain.boundary)
    if not (is_same and abs(gap) < 0.01 and np.abs(ratios - 1).max() < (0.01 if is_ml else 0.3)):
        return (
            f"converged={fit.converged}, llf moves by {gap:.4f}, and t values by the factors {ratios.round(3).tolist()}"
        )
