"""The manual's table of what works with what, and faults that showed only when features met."""

import re
from pathlib import Path

import numpy as np
import pytest
import sweep_cases as cases
from crossed_cases import design

import nlmixed as nm
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.method import METHODS
from nlmixed.estimation.starts import given_start, staged

ROWS = {
    "a linear predictor": {},
    "a nonlinear curve": {"curve": "nonlinear"},
    "doses": {"curve": "dosing"},
    "no random effects": {"random": "none"},
    "nested groups": {"random": "nested"},
    "any pattern of D, or `by`": {"random": "by"},
    "`correlation` or `weights`": {"correlation": "corCAR1", "weights": "varIdent"},
    "a variance in `fitted(., level = 0)`": {"weights": "level0"},
    "several outcomes, some missing": {"outcomes": "missing", "random": "pdDiag"},
    "`hold`": {"hold": "sd"},
    "`reml=True`": {},
    "`dist`": {"tails": "slash"},
    "`resid_dist` or `re_dist`": {"tails": "/t"},
    "a family, or one for each outcome": {"family": "poisson", "outcomes": "two"},
    "a family with `correlation` or `weights`": {"family": "poisson", "correlation": "corAR1"},
    "a quasi family": {"family": "quasipoisson"},
}
CROSSED = "[crossed or related groups](crossed.md)"


class Began(Exception):
    pass


def table():
    """The cells by row, each with its column's methods."""
    text = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    lines = re.search(r"^\| the model has .*?\n\n", text, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    columns = [re.findall("`(.*?)`", cell) for cell in header[1:]]
    return {row[0]: list(zip(columns, row[1:], strict=True)) for row in rows}


def build(**changes):
    return cases.build(cases.PLAIN | {"curve": "linear", "random": "one"} | changes, seed=1)


def run(model, method, **options):
    if method == "sample":
        return model.sample(20, 20, 1, seed=1, **options)
    options |= {"seed": 1, "n_draws": 40} if METHODS[method].draws else {"n_points": 3} if method == "agq" else {}
    return model.fit(method, **options, **({"n_iter": (10, 5)} if "saem" in method else {}))


def test_the_table_has_every_row_and_method():
    assert [row for row in table() if row != CROSSED] == list(ROWS)
    assert sorted(name for names, _ in table()["doses"] for name in names) == sorted({*METHODS, "sample"} - {"ghk"})


@pytest.fixture
def no_fitting(monkeypatch):
    def stop(*arguments):
        raise Began

    monkeypatch.setattr(staged, "first_start", stop)
    monkeypatch.setattr(given_start, "opening", stop)


@pytest.mark.parametrize("row", ROWS)
def test_each_cell_is_taken_or_refused_before_any_fitting(row, no_fitting):
    (model, _, hold), with_family = build(**ROWS[row]), build(**ROWS[row] | {"family": "poisson", "tails": "normal"})[0]
    options = {"reml": True} if "reml" in row else {"hold": hold}
    for methods, cell in table()[row]:
        for method in methods if cell else ():
            with pytest.raises(Began if cell == "yes" or f"`{method}`" in cell else UnsupportedError):
                run(model, method, **options)
            if cell == "family":
                with pytest.raises(Began):
                    run(with_family, method, **options)


def test_the_row_of_crossed_groups(no_fitting):
    formula = "count ~ x + (1 | a) + (1 | b)"
    for methods, cell in table()[CROSSED]:
        for method in methods:
            model = nm.glmm(formula, design(0), family="poisson") if "ql" in method else nm.lme(formula, design(0))
            with pytest.raises(Began if cell in ("yes", f"`{method}`") else UnsupportedError):
                run(model, method)


@pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")
@pytest.mark.parametrize("number, row", list(enumerate(ROWS)))
def test_a_method_of_each_cell_finds_the_truth(number, row):
    """The methods of a column take turns. Sampling is slow, and has every fourth row."""
    model, truth, hold = build(**ROWS[row])
    options = {"reml": True} if "reml" in row else {"hold": hold}
    for methods, cell in table()[row]:
        method = methods[number % len(methods)]
        if cell == "yes" and (method != "sample" or number % 4 == 3):
            fit = run(model, method, **options)
            assert method == "sample" or fit.converged, method
            assert np.abs(fit.fe_params - truth[fit.fe_params.index]).max() < 0.25, method


def test_too_large_a_grid_is_refused_before_any_fitting(no_fitting):
    with pytest.raises(UnsupportedError, match="grid"):
        build(random="nested")[0].fit("agq", n_points=30)


def test_annealing_is_free_of_the_unit():
    data, paths = cases.simulate(cases.PLAIN | {"weights": "varPower"}, seed=0), []
    for unit in (1, 1e8):
        model = nm.lme("y ~ s + x", data.assign(y=data.y * unit), random="~ s | id", weights="varPower()")
        paths.append(model.fit("saem", seed=1, n_draws=40, n_iter=(20, 0)).history["varPower.power"][:21])
    np.testing.assert_allclose(*paths, atol=0.01)


def test_a_range_ends_on_its_highest_peak():
    changes = {"curve": "dosing", "random": "pdCompSymm", "weights": "varFixed", "outcomes": "missing"}
    model = cases.build(cases.PLAIN | changes | {"correlation": "corLin"}, seed=8)[0]
    lower = model.update(correlation="corLin(2.4, form = ~ t)").fit()
    assert lower.converged and model.fit().llf > lower.llf + 5


def test_a_stochastic_fit_names_the_end_that_it_stops_short_of():
    counts = cases.simulate(cases.PLAIN | {"family": "poisson"}, seed=2)
    model = cases.build(cases.PLAIN | {"family": "negative.binomial"}, seed=2)[0].update(data=counts)
    fit = model.fit("saem", seed=1, n_draws=100, n_iter=(40, 20), n_chains=4)
    assert list(fit.boundary) == ["negative.binomial.theta"]


def test_standard_errors_survive_minute_errors(monkeypatch):
    monkeypatch.setattr(cases, "SIGMA", 1e-6)
    model = cases.build(cases.PLAIN, seed=2)[0]
    np.testing.assert_allclose(model.fit("agq", n_points=5).bse, model.fit().bse, rtol=0.02)
