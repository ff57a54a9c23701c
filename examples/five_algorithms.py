"""Wang's (2015) five algorithms on one data set, simulated from the viral load and CD4 model of its section 4.2."""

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

table = {}
for method, options in {"lb": {}, "laplace": {}, "ecm": {}, "mcem": {"seed": 1}, "isem": {"seed": 1}}.items():
    begin = time.perf_counter()
    fit = model.fit(method, **options)
    seconds = time.perf_counter() - begin
    # Each method's own llf is another approximation. Quadrature puts them on one footing.
    table[method] = {**fit.params, "own llf": fit.llf, "true llf": fit.marginal_likelihood().llf}
    table[method] |= {"iterations": fit.n_iter, "seconds": seconds}
print(pd.DataFrame(table).round(3))
