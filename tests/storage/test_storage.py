"""save and load."""

import datetime
import decimal
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import nlmixed as nm
from nlmixed import structures as st
from nlmixed.storage import archive

THEOPH = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
MODELS = {
    "nonlinear": lambda: nm.nlme(THEOPH, load("Theoph"), random=st.PdDiag("lKa + lCl ~ 1"), groups="Subject").fit(),
    "nested": lambda: nm.lme("pixel ~ day", load("Pixel"), random={"Dog": st.PdSymm("~ day"), "Side": "~ 1"}).fit(
        hold={"sd(day | Dog)": 1.5}, cov_type="sandwich"
    ),
    "singular": lambda: nm.lme("conc ~ age + (age | Lot)", load("IGF")).fit(),
    "strata": lambda: nm.lme(
        "distance ~ bs(age, df = 3)",
        load("Orthodont"),
        random=st.PdSymm("~ 1", by="Sex"),
        groups="Subject",
        weights=st.VarIdent(form="~ 1 | Sex", fixed={"Female": 0.5}),
        dist=st.StudentT(5),
    ).fit(),
    "no groups": lambda: nm.gnls(
        "conc ~ A * exp(-k * time / unit)", load("Indometh"), env={"unit": 2}, start=pd.Series({"A": 2, "k": 2})
    ).fit(),
    "outcomes": lambda: nm.lme(
        ["distance ~ age", "other ~ Sex"],
        load("Orthodont").assign(other=np.where(np.arange(108) % 5, np.sin(np.arange(108) ** 2), np.nan)),
        random="distance ~ 1 | Subject",
        correlation=st.CorCAR1(form="~ age"),
    ).fit(),
    "family": lambda: nm.glmm("y ~ trt + (1 | subject)", load("epil"), family=sm.families.Poisson()).fit(),
    "doses": lambda: nm.nlme(
        "conc ~ phenoModel(Subject, time, dose, lCl, lV)",
        load("Phenobarb"),
        random="pdDiag(lCl + lV ~ 1)",
        groups="Subject",
        start=np.array([-5.0, 0]),
    ).fit(),
}
load = nm.datasets.load


def saved(results):
    file = io.BytesIO()
    results.save(file)
    return io.BytesIO(file.getvalue())


def edited(file, change, **members):
    """The same file after `change` has been applied to its document."""
    out = io.BytesIO()
    with zipfile.ZipFile(file) as before, zipfile.ZipFile(out, "w") as after:
        document = json.loads(before.read("content.json"))
        change(document)
        members["content.json"] = json.dumps(document)
        for name in before.namelist():
            after.writestr(name, members.get(name) or before.read(name))
    return out


def forget_internal(document):
    del document["content"]["internal"]


@pytest.fixture(scope="module")
def rail():
    return nm.lme("travel ~ 1", load("Rail"), random="~ 1 | Rail").fit()


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_fit_is_the_same(name):
    results = MODELS[name]()
    new = results.model.data.frame.iloc[:20]

    def outputs(fit):
        frames = fit.tidy(), fit.history, fit.llfobs, fit.predict(new), fit.resid, fit.with_inference("sandwich").bse
        return [pd.DataFrame(frame) for frame in (*frames, fit.get_prediction(new, level=0).summary_frame())]

    expected = outputs(results)
    for file, is_exact in ((saved(results), True), (edited(saved(results), forget_internal), False)):
        loaded = nm.load(file)
        assert str(loaded.summary()).split("Observations:")[1] == str(results.summary()).split("Observations:")[1]
        for ours, theirs in zip(outputs(loaded), expected, strict=True):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=is_exact)


def test_the_record_holds_the_subjects_posterior_weights():
    results = nm.lme("distance ~ age + (1 | Subject)", load("Orthodont"), resid_dist="t(4)").fit("agq")
    pd.testing.assert_frame_equal(nm.load(edited(saved(results), forget_internal)).outliers(), results.outliers())


@pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")
@pytest.mark.parametrize("name", ["nested", "strata", "no groups"])
def test_a_posterior_is_restored_from_its_record_alone(name):
    posterior = MODELS[name]().model.sample(20, 10, 2, seed=1)
    for file, is_exact in ((saved(posterior), True), (edited(saved(posterior), forget_internal), False)):
        loaded = nm.load(file)
        pd.testing.assert_frame_equal(loaded.draws, posterior.draws, check_exact=is_exact)
        pd.testing.assert_series_equal(loaded.fittedvalues, posterior.fittedvalues, check_exact=is_exact)


def test_the_record_rules_once_the_internal_form_means_something_else(rail):
    def swap(document):
        internal = document["content"]["internal"]
        internal["x"] = document["content"]["estimate"]["covariance"]["columns"][0]["values"]

    assert_allclose(nm.load(edited(saved(rail), swap)).params, rail.params)


def test_the_frame_keeps_its_types_and_index():
    pa = pytest.importorskip("pyarrow")
    data = load("Rail")
    n, gaps = len(data), [1, None, 3] * 6
    days = pd.date_range("2020-03-20", periods=n, tz="Europe/Paris")
    data = data.assign(
        small=np.arange(n, dtype="float32"),
        nullable=pd.array(gaps, "Int8"),
        flag=pd.array([True, None, False] * 6),
        arrow=pd.array(gaps, pd.ArrowDtype(pa.float64())),
        arrow_text=pd.array(["é", None, "$"] * 6, pd.ArrowDtype(pa.string())),
        arrow_date=pd.array([datetime.date(2020, 1, 1), None] * 9, pd.ArrowDtype(pa.date32())),
        text=["a", None, "NaN"] * 6,
        string=pd.array(["a", None, ""] * 6, "string"),
        mixed=[1, "1", 2.5, None, (1, "a"), decimal.Decimal("1.10"), datetime.date(2020, 1, 1), np.nan, True] * 2,
        ordered=pd.Categorical(["b", "a", None] * 6, ["z", "b", "a"], ordered=True),
        binned=pd.cut(data["travel"], 3),
        when=days,
        naive=days.tz_localize(None),
        elapsed=days - days[0],
        month=days.tz_localize(None).to_period("M"),
    )
    data[7] = 0.5
    for index in (
        pd.RangeIndex(5, 5 + 2 * n, 2, name="row"),
        pd.Index(["a", "b"] * 9),
        pd.MultiIndex.from_arrays([data["ordered"], days], names=["x", None]),
        days,
    ):
        frame = data.set_axis(index)
        loaded = nm.load(saved(nm.lme("travel ~ 1", frame, random="~ 1 | Rail").fit()))
        pd.testing.assert_frame_equal(loaded.model.data.frame, frame, check_exact=True)


def test_a_column_of_objects_is_left_out_unless_it_is_used():
    data = load("Rail").assign(thing=[frozenset([k // 3]) for k in range(18)])
    with pytest.warns(nm.DataWarning, match="'thing'"):
        assert "thing" not in nm.load(saved(nm.gls("travel ~ 1", data).fit())).model.data.frame
    with pytest.raises(nm.UnsupportedError, match="'thing'"):
        saved(nm.lme("travel ~ 1", data, random="~ 1 | thing").fit())


class VarLinear(st.Variance):
    parameters = (st.Parameter("slope", 0.1, 0),)

    def sd(self, v, slope):
        return 1 + slope * v


def test_the_users_code_is_passed_again():
    env = {"decay": lambda x: np.exp(-x), "unused": print}
    model = nm.gnls("conc ~ A * decay(k * time)", load("Indometh"), env=env, weights=VarLinear(form="~ 1 / time"))
    results = model.fit()
    with pytest.raises(nm.ModelError, match="your own 'VarLinear', 'decay'"):
        nm.load(saved(results))
    with pytest.raises(nm.ModelError, match="same functions"):
        nm.load(saved(results), env={"decay": lambda x: 2**-x, "VarLinear": VarLinear})
    loaded = nm.load(saved(results), env={"decay": env["decay"], "VarLinear": VarLinear, "A": 3})
    assert loaded.fittedvalues.equals(results.fittedvalues)


def test_a_damaged_file_is_refused_or_read_rightly(rail):
    whole, rng = saved(rail).getvalue(), np.random.default_rng(0)
    for size in (0, 3, len(whole) // 2, len(whole) - 1):
        with pytest.raises(nm.FileError, match="cut off"):
            nm.load(io.BytesIO(whole[:size]))
    for place in rng.integers(len(whole), size=60):
        try:
            loaded = nm.load(io.BytesIO(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]))
        except nm.FileError:
            continue
        assert loaded.tidy().equals(rail.tidy())


def test_other_files_are_refused(rail, tmp_path):
    with pytest.raises(nm.FileError, match="Upgrade"):
        nm.load(edited(saved(rail), lambda document: document.update(version=archive.VERSION + 1)))
    objects = io.BytesIO()
    np.save(objects, np.array([{}]), allow_pickle=True)
    with pytest.raises(nm.FileError, match="allow_pickle"):
        nm.load(edited(saved(rail), lambda document: None, **{"arrays/0.npy": objects.getvalue()}))
    with pytest.raises(FileNotFoundError):
        nm.load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="absent"):
        rail.save(tmp_path / "absent" / "fit")


def test_an_interrupted_save_leaves_the_old_file(rail, tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    rail.save(path := tmp_path / "fit.zip")
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        rail.save(path)
    assert list(tmp_path.iterdir()) == [path] and nm.load(path).params.equals(rail.params)


@pytest.mark.parametrize("change", [lambda document: None, forget_internal])
def test_a_file_of_version_1(change):
    """The file is never written again. It holds the theophylline fit, whose values from R's nlme are below."""
    results = nm.load(edited(Path(__file__).parent.parent / "reference" / "version1.zip", change))
    expected = json.loads((Path(__file__).parent.parent / "reference" / "inference.json").read_text())["theoph"]
    assert_allclose(results.tvalues[:3], expected["t"], rtol=1e-3)
    assert_allclose(results.conf_int()[3:], np.array(expected["variance_intervals"])[:, ::2], rtol=5e-3)
    fresh = MODELS["nonlinear"]()
    assert_allclose(results.predict(load("Theoph", factors=True)), fresh.fittedvalues, atol=1e-3)
    assert "-177.02" in str(results.summary())


@pytest.mark.parametrize("change", [lambda document: None, forget_internal])
def test_a_posterior_of_version_1(change):
    """The file is never written again. It holds 2 x 25 draws for the rails, whose means the data determine well."""
    posterior = nm.load(edited(Path(__file__).parent.parent / "reference" / "version1_posterior.zip", change))
    assert (posterior.n_chains, posterior.n_draws, posterior.seed) == (2, 25, 1)
    assert_allclose(posterior.fittedvalues, load("Rail").groupby("Rail")["travel"].transform("mean"), atol=1.5)
