"""Expressions at many draws at once equal those at each draw by itself."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed.core.by_draw import at_draws

CURVE = "y ~ a * exp(-exp(k) * t)"
START = {"a": 2.0, "k": -1.0}
MODELS = {
    "no effects": lambda data: nm.gnls(CURVE, data, start=START),
    "nested": lambda data: nm.nlme(CURVE, data, random="a + k ~ 1 | id/part", start=START),
    "crossed": lambda data: nm.lme("y ~ t + (t | id) + (1 | item)", data),
    "equation": lambda data: nm.nlme(
        "y ~ A", data, ode={"A": "-exp(k) * A"}, initial={"A": "a"}, time="t", random="k ~ 1 | id", start=START
    ),
}


@pytest.mark.parametrize("moves_fixed", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_draws_side_by_side_equal_single_ones(name, moves_fixed):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(19).repeat(6), "t": np.tile(np.arange(1.0, 7), 19), "y": rng.random(114)})
    data = data.assign(part=data["t"] > 3, item=rng.integers(0, 7, 114)).sample(frac=0.8, random_state=0).sort_index()
    model = MODELS[name](data)._compiled
    x = rng.uniform(0.1, 0.5, model.space.size)
    b = rng.normal(0, 0.3, (model.rows.n_effects, 21))
    moves = rng.normal(0, 0.3, (2, 21)) * moves_fixed
    outputs = [model.equations.mean(), model.equations.working_residual]
    found = at_draws(model.rows, outputs, x, b, moves if moves_fixed else None)
    for draw in range(21):
        moved = np.concatenate([x[:2] + moves[:, draw], x[2:]])
        np.testing.assert_allclose(found[..., draw], model.rows.evaluate(outputs, moved, b[:, draw].copy()), atol=1e-7)
