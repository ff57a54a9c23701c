"""Whether a design identifies its variances does not depend on where a search happens to be."""

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed.estimation.checks import diagnosis, identifiability
from nlmixed.estimation.linear.nesting import Nesting


def _check(formula, rho):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(12).repeat(5), "x": rng.normal(size=60), "y": rng.normal(size=60)})
    model = nm.lme(formula, data, correlation="corCompSymm(form = ~ 1 | id)")._compiled
    x = model.space.impose(model.space.default(), {model.space.size - 1: rho})
    identifiability.check_identified(diagnosis.solved(Nesting(model, {}, False), x, None), {})


@pytest.mark.parametrize("rho", [0.2, 1 - 1e-13])
def test_beside_a_correlation_that_is_nearly_singular(rho):
    _check("y ~ 1 + (0 + x | id)", rho)
    with pytest.raises(nm.ModelError, match=r"Intercept \| id.*corCompSymm"):
        _check("y ~ 1 + (1 | id)", rho)
