"""Fits of every kind of structure, against those that reference/structures.R made with nlme."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

FOLDER = Path(__file__).parent.parent / "reference"
MODELS, ANSWERS = (json.loads((FOLDER / f"{name}.json").read_text()) for name in ("structures_models", "structures"))
SEPARATE = [name for name, case in MODELS.items() if case["call"].endswith("List")]


def built(name):
    case = MODELS[name]
    subset = {"subset": case["subset"]} if "subset" in case else {}
    return getattr(nm, case["call"])(case["formula"], nm.datasets.load(case["data"]), **case["args"], **subset)


def free(result, prefix):
    values = result.params[result.k_fe :].drop(result.held)
    return values[values.index.str.startswith(prefix)]


@pytest.mark.parametrize("name", [name for name in MODELS if name not in SEPARATE])
def test_fit_agrees_with_nlme(name):
    case, want = MODELS[name], ANSWERS[name]
    result = built(name).fit(reml=case.get("reml"))
    # nlme stops its outer iterations earlier than its optimiser.
    is_iterated = case["call"] in ("nlme", "gnls") or result.likelihood != "exact"
    llf, relative = (0.01, 0.025) if is_iterated else (0.002, 0.005)
    assert result.converged
    assert result.llf == pytest.approx(want["llf"], abs=llf)
    assert result.n_params == want["n_params"]
    assert_allclose((result.fe_params - want["fixed"]) / want["std_err"], 0, atol=relative)
    assert_allclose(result.bse_fe, want["std_err"], rtol=relative)
    size = max([*want["sds"], 0]) * relative + 1e-4 * want["sigma"]
    assert_allclose(np.sort(np.sqrt(np.diag(result.cov_re))), np.sort(want["sds"]), atol=size)
    if want["correlation"] and "fixed" not in case["args"]["correlation"]:
        assert_allclose(free(result, case["args"]["correlation"].split("(")[0]), want["correlation"], 0.01, 0.005)
    if "varIdent" not in case["args"].get("weights", ""):  # whose reference level may differ
        assert np.sqrt(result.scale) == pytest.approx(want["sigma"], rel=relative)
        assert_allclose(np.sort(np.abs(free(result, "var"))), np.sort(np.abs(want["weights"])), 0.01, 0.005)


@pytest.mark.parametrize("name", SEPARATE)
def test_separate_fits_agree_with_nlme(name):
    table, want = built(name), ANSWERS[name]
    assert table.iloc[:, 0].astype(str).unique().tolist() == want["groups"]
    errors = np.array(want["std_err"], float).ravel()
    assert_allclose(table["estimate"] / errors, np.array(want["estimate"], float).ravel() / errors, atol=2e-3)
    assert_allclose(table["std_error"], errors, rtol=1e-3)
    assert_allclose(table["sigma"], want["sigma"], rtol=1e-6)
    assert (table["df"] == want["df"]).all()
