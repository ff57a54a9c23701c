"""Groups that fix their own effects almost exactly lie far from a pooled start. The errors must still be right."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

RNG = np.random.default_rng(5)
DATA = pd.DataFrame({"g": np.repeat(np.arange(20), 10), "h": np.tile(np.arange(10), 20), "x": RNG.normal(size=200)})
ETA = 0.4 * DATA["x"] + RNG.normal(0, 0.6, 20)[DATA["g"]]


@pytest.mark.parametrize("groups", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_large_counts_that_are_never_near_zero(groups):
    noise = np.random.default_rng(1).normal(0, 0.4, (2, 200))
    data = DATA.assign(y=np.round(np.exp(9 + ETA + noise[0] + noise[1, DATA["h"]])))
    plain, truncated = (nm.glmm(f"y ~ x + {groups}", data, family=f).fit() for f in ("poisson", "truncated_poisson"))
    assert truncated.converged
    assert_allclose(truncated.bse, plain.bse, rtol=5e-3)


def test_lifetimes_with_a_minute_scale():
    data = DATA.assign(y=ETA + np.random.default_rng(1).normal(0, 1e-3, 200))
    normal = nm.lme("y ~ x + (1 | g)", data).fit("laplace")
    assert_allclose(nm.glmm("exp(y) ~ x + (1 | g)", data, family="lognormal").fit().bse, normal.bse, rtol=5e-3)
