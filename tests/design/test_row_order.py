"""Neither the order of the rows nor the names of the groups changes a fit."""

import numpy as np
import pytest

import nlmixed as nm

PBC = {"random": "~ 1 | id", "correlation": "AR1", "time": "day / 365", "subset": "day < 1500"}
CASES = {  # data, group columns, function, formula, options
    "slopes": ("Orthodont", ["Subject"], nm.lme, "distance ~ age * Sex + (age | Subject)", {}),
    "nested": ("Pixel", ["Dog", "Side"], nm.lme, "pixel ~ poly(day, 2)", {"random": "list(Dog = ~ day, Side = ~ 1)"}),
    "serial": (
        "BodyWeight", ["Rat"], nm.lme, "weight ~ Time + factor(Diet)",
        {"random": "~ 1 | Rat", "correlation": "corCAR1(form = ~ Time)", "weights": "varIdent(form = ~ 1 | Diet)"},
    ),
    "spatial": ("Wheat2", ["Block"], nm.gls, "yield ~ 1", {"correlation": "corExp(form=~latitude+longitude|Block)"}),
    "curve": (
        "Soybean", ["Plot"], nm.nlme, "weight ~ SSlogis(Time, Asym, xmid, scal)",
        {"random": "Asym ~ 1 | Plot", "weights": "varPower()"},
    ),
    "doses": (
        "Phenobarb", ["Subject"], nm.nlme, "conc ~ phenoModel(Subject, time, dose, lCl, lV)",
        {"random": "pdDiag(lCl + lV ~ 1)", "groups": "Subject", "start": {"lCl": -5, "lV": 0}},
    ),
    "outcomes": ("pbcseq", ["id"], nm.lme, ["log(bili) ~ I(day / 365)", "log(chol) ~ sex"], PBC),
    "tails": ("sleepstudy", ["Subject"], nm.lme, "Reaction ~ Days + (Days | Subject)", {"dist": "t"}),
    "counts": ("epil", ["subject"], nm.glmm, "y ~ lbase + trt + (1 | subject)", {"family": "poisson"}),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_shuffled_rows_and_relabelled_groups(name):
    dataset, groups, build, formula, options = CASES[name]
    data = nm.datasets.load(dataset)
    data = data[data["id"] <= 60] if dataset == "pbcseq" else data
    expected = build(formula, data, **options).fit()
    for seed in range(2):
        rng = np.random.default_rng(seed)
        other = data.iloc[rng.permutation(len(data))].copy()
        for group in groups:
            labels = data[group].unique()
            other[group] = other[group].map(
                dict(zip(labels, [f"g{k}" for k in rng.permutation(len(labels))], strict=True))
            )
        result = build(formula, other, **options).fit()
        assert result.converged and result.llf == pytest.approx(expected.llf, abs=1e-4)
        np.testing.assert_allclose(result.params[expected.params.index], expected.params, rtol=1e-3, atol=1e-6)
        np.testing.assert_allclose(result.bse_fe, expected.bse_fe, rtol=1e-3)
        assert result.resid.index.equals(other.index[other.index.isin(expected.resid.index)])
        np.testing.assert_allclose(
            result.fittedvalues.loc[expected.resid.index], expected.fittedvalues, rtol=1e-3, atol=1e-5
        )
