"""A posterior's draws of the random effects may lie where the density is not concave."""

import numpy as np
import pandas as pd

import nlmixed as nm
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.residuals import residuals


def test_quantile_residuals_do_not_depend_on_the_effects_tails():
    data = pd.DataFrame({"id": np.arange(8).repeat(5), "y": np.random.default_rng(0).integers(15, 25, 40)})
    found = []
    for tails in "normal", "t(4)":
        options = {"family": "truncated_poisson", "re_dist": tails, "start": {"a": 1.0}}
        model = nm.nlme("y ~ exp(a)", data, random="a ~ 1 | id", **options)._compiled
        x = model.space.impose(model.space.default(), {0: 1.0, 1: 1.0})
        found.append(residuals(Evidence(model, x, np.full(8, -0.7)), "quantile", 1))
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(*found)
