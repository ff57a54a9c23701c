"""Files of version 2 open whole. tests/reference/version2.py and version2_kinds.py made them."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

ARCHIVES = [zipfile.ZipFile(path) for path in sorted((Path(__file__).parents[1] / "reference").glob("version2*.zip"))]
SAVED = {name: archive.read(name) for archive in ARCHIVES for name in archive.namelist()}
NAMES = [name.removesuffix(".zip") for name in SAVED if name.endswith(".zip")]


def saved_file(name, keeps_internal):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(SAVED[f"{name}.zip"])) as old, zipfile.ZipFile(file, "w") as new:
        document = json.loads(old.read("content.json"))
        assert document["version"] == 2
        if not keeps_internal:
            del document["content"]["internal"]
        for member in old.namelist():
            new.writestr(member, json.dumps(document) if member == "content.json" else old.read(member))
    return io.BytesIO(file.getvalue())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keeps_internal", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_a_file_of_version_2_opens_whole(name, keeps_internal):
    expected = json.loads(SAVED[f"{name}.json"])
    result = nm.load(saved_file(name, keeps_internal))
    assert result.params.to_dict() == pytest.approx(expected["params"], rel=1e-7)
    assert_allclose(result.bse, expected["bse"], rtol=1e-5)
    if "fitted" in expected:
        assert_allclose(np.ravel(result.fittedvalues), expected["fitted"], rtol=1e-6)
    assert result.held == expected["held"]
    assert result.notes == expected["notes"]
    assert result.params.index[0] in str(result.summary())
    if "llf" in expected:
        assert [result.llf, result.aic] == pytest.approx([expected["llf"], expected["aic"]])
        assert [result.boundary, result.cov_type] == [expected["boundary"], expected["cov_type"]]
    if "ranef" in expected:
        assert_allclose(np.ravel(result.ranef(1)), expected["ranef"], rtol=1e-6, atol=1e-9)


def test_a_pickle_from_before_aliased_columns_were_dropped(monkeypatch):
    data = nm.datasets.load("Orthodont").assign(months=lambda d: 12 * d["age"])
    fit = nm.lme("distance ~ age + months + (1 | Subject)", data, aliased="raise").fit(hold={"months": 0})
    state = fit._compiled.__getstate__()
    del state["dropped"], state["options"]["aliased"]
    monkeypatch.setattr(type(fit._compiled), "__getstate__", lambda model: state)
    assert pickle.loads(pickle.dumps(fit)).params.equals(fit.params)
