"""The effects that one subject nearly decides, against dense formulas."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed.inference.leverage import dominated


@pytest.mark.parametrize("stretch", [1, 8, 15, 40])
def test_an_effect_is_named_when_its_sandwich_is_far_too_small(stretch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(20).repeat(5), "x": rng.normal(size=100), "z": rng.normal(size=100)})
    data.loc[data["id"] == 0, "x"] *= stretch
    data["y"] = data["x"] + rng.normal(size=20)[data["id"]] + rng.normal(size=100)
    fit = nm.lme("y ~ x + z + (1 | id)", data).fit()
    between, within = fit.params.iloc[3:] ** 2
    design = fit.model.exog.reshape(20, 5, 3)
    parts = design.swapaxes(1, 2) @ np.linalg.inv(between + within * np.eye(5)) @ design
    phi = np.linalg.inv(parts.sum(axis=0))
    shares = np.einsum("ikk->ik", phi @ parts @ phi) / phi.diagonal()
    expected = np.flatnonzero((1 - (shares**2).sum(axis=0)) * 20 / 19 < 2 / 3).tolist()
    assert dominated(fit._compiled, fit._estimate) == expected
    assert expected == ([1] if stretch > 8 else [])
    is_named = "rests mostly on one cluster: 'x'" in " ".join(str(fit.with_inference("sandwich").summary()).split())
    assert is_named == bool(expected)
