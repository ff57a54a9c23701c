"""Inference does not depend on which of two equivalent parameters the search ended at."""

import numpy as np
import pandas as pd

import nlmixed as nm


def test_the_sandwich_follows_a_moving_average_to_its_invertible_form():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(40, 7))
    y = noise[:, 1:] + 0.4 * noise[:, :-1] + rng.normal(size=(40, 1))
    data = pd.DataFrame({"id": np.arange(40).repeat(6), "y": y.ravel()})
    near, mirrored = (
        nm.lme("y ~ 1 + (1 | id)", data, correlation=f"corARMA({start}, q = 1)", dist="t(8)").fit("laplace")
        for start in (0.4, 2.5)
    )
    np.testing.assert_allclose(mirrored.params, near.params, rtol=1e-3)
    np.testing.assert_allclose(mirrored.with_inference("sandwich").bse, near.with_inference("sandwich").bse, rtol=1e-3)
