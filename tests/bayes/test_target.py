"""The density that the chains move on, against dense formulas. Enough subjects are alike to form batches."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import nlmixed as nm
from nlmixed.bayes.assignment import read_priors
from nlmixed.bayes.chart import Chart
from nlmixed.bayes.target import Target

SIZES = [4] * 19 + [3] * 9 + [5, 1]  # a full batch with three left over, a padded batch, and two subjects alone


def target_of(model, free, values):
    """The parameters in `free` have those priors, and the others are held at `values`."""
    compiled = model._compiled
    held = {k: value for k, value in enumerate(values) if compiled.space.names[k] not in free}
    x = compiled.space.read(values)
    return Target(compiled, Chart(compiled, read_priors(compiled, free, held), held, x), x)


@pytest.mark.parametrize("is_regular", [True, False])
@pytest.mark.parametrize(("n_outcomes", "nugget", "missing"), [(1, 0, 0), (1, 0.2, 0), (2, 0, 0), (2, 0, 0.1)])
def test_a_linear_models_density_and_modes(n_outcomes, nugget, missing, is_regular):
    rng = np.random.default_rng(0)
    times = [np.arange(n) if is_regular else np.sort(rng.uniform(0, n, n)) for n in SIZES]
    data = pd.DataFrame({"id": np.repeat(range(len(SIZES)), SIZES), "t": np.concatenate(times)})
    names = ["a", "b"][:n_outcomes]
    data[names] = rng.normal(size=(len(data), n_outcomes))
    data.loc[rng.random(len(data)) < missing, "a"] = np.nan
    correlation = f"corCAR1(form = ~ t | id, nugget = {nugget > 0})"
    formulas = [f"{name} ~ level" for name in names]
    model = nm.nlme(formulas, data, random="level ~ 1 | id", start={"level": 0}, correlation=correlation)
    errors = [1.0] if n_outcomes == 1 else [1.0, 1.0, 0.4]
    target = target_of(model, {"corCAR1.phi": "uniform(0, 1)"}, [0, 0.7, *errors, 0.5, *([nugget] if nugget else [])])

    rows = model._compiled.rows
    t, subject = data[["t", "id"]].to_numpy()[rows.visit].T
    y = data[names].to_numpy()[rows.visit, rows.outcome]
    point = target.point()
    gaps = []
    for z in (-1.0, 0.3, 2.0, -1.0):
        phi = special.expit(z)
        serial = np.where(dense.same(rows.visit), 1, (1 - nugget) * phi ** np.abs(t[:, None] - t))
        v = (0.7**2 + serial * np.where(dense.same(rows.outcome), 1, 0.4)) * dense.same(subject)
        gaps.append(point.laplace(np.array([[z]]))[0] - dense.log_density(y, v) - np.log(phi * (1 - phi)))
        assert_allclose(point.spherical(), 0.7 * np.bincount(subject.astype(int), np.linalg.solve(v, y)), atol=1e-10)
    assert np.ptp(gaps) < 1e-9


def test_a_moving_average_has_a_density_only_where_it_is_invertible():
    rng = np.random.default_rng(1)
    model = nm.gls("y ~ 1", pd.DataFrame({"y": rng.normal(size=12)}), correlation="corARMA(q = 3)")
    free = {f"corARMA.theta{k}": "normal(0, 1)" for k in (1, 2, 3)}
    thetas = rng.normal(0, 0.7, (200, 3))
    is_invertible = [np.abs(np.roots([1, *theta])).max() < 1 for theta in thetas]
    found = target_of(model, free, [0, 1, 0.1, 0, 0]).point().laplace(thetas)
    assert np.array_equal(np.isfinite(found), is_invertible)


def test_the_guess_of_the_modes_does_not_depend_on_where_a_point_has_been():
    theoph = nm.datasets.load("Theoph")
    model = nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", theoph, random="pdDiag(lKa + lCl ~ 1)", groups="Subject")
    target = target_of(model, {"lKa": "normal(0, 1)", "lCl": "normal(-3, 1)"}, [-2.5, 0.5, -3.2, 0.6, 0.2, 0.7])
    centre, root = target.approximate()
    points = centre + 2 * np.random.default_rng(2).normal(size=(20, 2)) @ root.T
    assert np.array_equal(target.point().laplace(points), target.point().laplace(points[::-1].copy())[::-1])
