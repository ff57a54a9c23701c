"""Wang's (2015) five algorithms on one data set, simulated from the viral load and CD4 model of its section 4.2.

The three EM algorithms run by themselves, with no steps of Newton's method after them. The table has the rows of the
paper's tables 1 to 4.
"""

import time

import numpy as np
import pandas as pd

import nlmixed as nm

rng = np.random.default_rng(2015)
n, weeks = 50, np.array([0, 2, 7, 10, 14, 28, 56, 84, 168, 196]) / 7
truth = {"b1": 12, "b2": -2.7, "b3": 1.3, "b4": 16.9, "b5": -1.7, "b6": 1.3}

data = pd.DataFrame({"id": np.repeat(np.arange(n), len(weeks)), "week": np.tile(weeks, n)})
data["rna0"] = rng.normal(5, 0.6, n)[data.id]
effects = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 4]], n)[data.id]
errors = rng.multivariate_normal([0, 0], [[0.5, -0.2], [-0.2, 5]], len(data))
data["rna"] = np.log10(np.exp(12 + effects[:, 0] - 2.7 * data.week) + np.exp(1.3 * data.rna0)) + errors[:, 0]
data["cd4"] = (16.9 + effects[:, 1]) / (1 + np.exp((-1.7 - data.week) / 1.3)) + errors[:, 1]

model = nm.nlme(
    ["rna ~ log10(exp(b1 + b2 * week) + exp(b3 * rna0))", "cd4 ~ b4 / (1 + exp((b5 - week) / b6))"],
    data,
    random="b1 + b4 ~ 1 | id",
    start=truth,
)

algorithms = {
    "PNLS-MLME": {"method": "lb"},
    "Laplacian": {"method": "laplace"},
    "pseudo-ECM": {"method": "ecm", "refine": False, "tol": 1e-4},
    "MCEM": {"method": "mcem", "refine": False, "n_draws": 500, "seed": 1},
    "ISEM": {"method": "isem", "refine": False, "n_draws": 500, "mixing": 0.5, "seed": 1},
}


def iterations_by_the_papers_rule(fit):
    """The first after which no parameter has changed by 1%. Each method's own rule asks for more."""
    changes = fit.history.drop(columns="llf").pct_change().abs().max(axis=1)
    return next(iter(changes.index[changes < 0.01]), "never")


model.fit("laplace")  # compiles the curves, so that no algorithm's time includes that
table = {}
for name, options in algorithms.items():
    begin = time.process_time()
    fit = model.fit(**options)
    seconds = time.process_time() - begin
    errors = fit.with_inference("fisher").bse  # equation 30
    column = {term: f"{fit.params[term]:.3f} ({errors[term]:.3f})" for term in errors.index}
    # Each method's own llf is another approximation. Quadrature puts them on one footing.
    column |= {"own llf": f"{fit.llf:.2f}", "exact llf": f"{fit.marginal_likelihood().llf:.2f}"}
    column |= {"converged": fit.converged, "iterations": fit.n_iter, "to 1%": iterations_by_the_papers_rule(fit)}
    table[name] = column | {"CPU seconds": f"{seconds:.2f}"}
print(pd.DataFrame(table).to_string())
