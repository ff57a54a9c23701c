"""A label means the same wherever it is read, and one that is probably not what it seems is named."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

pytestmark = pytest.mark.filterwarnings("error::nlmixed.DataWarning")
TEETH = nm.datasets.load("Orthodont")
USES = {
    "factor": {"formula": "distance ~ Sex + (1 | Subject)"},
    "comparison": {"formula": 'distance ~ I(Sex == "Male") + (1 | Subject)'},
    "subset": {"formula": "distance ~ age + (1 | Subject)", "subset": 'Sex != "Female"'},
    "combined group": {"formula": "distance ~ age + (1 | Sex:Subject)"},
    "interaction": {"formula": "distance ~ interaction(Sex, age) + (1 | Subject)"},
    "stratum": {"formula": "distance ~ age + (1 | Subject)", "weights": "varIdent(form = ~ 1 | Sex)"},
    "by": {"formula": "distance ~ age", "random": "pdSymm(~ 1, by = Sex)", "groups": "Subject"},
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("label", [".", "", " ", "-", "?", "N/A", "Male ", "male", "Male\u200b"])
def test_a_placeholder_or_a_twin_is_named_wherever_it_is_read(use, label):
    data = TEETH.assign(Sex=TEETH["Sex"].mask(TEETH.index < 4, label))
    with pytest.warns(nm.DataWarning) as seen:
        nm.lme(data=data, **USES[use])
    assert len(seen) == 1 and repr(label) in str(seen[0].message)


@pytest.mark.parametrize(
    "label", ["Male.", "Male\tmore", "Male\x00", "\x1b[31mMale\x1b[0m", "<b>Male</b>", "**Male**", '"Male"']
)
def test_a_label_with_what_copying_leaves_is_a_twin(label):
    if len(pd.factorize(pd.Series([label, "Male"]))[1]) == 1:
        pytest.skip("this pandas ends a label at a null character, so the two are one")
    with pytest.warns(nm.DataWarning, match=r"as with \.replace\(.*: 'Male'}\)"):
        nm.gls("distance ~ Sex", TEETH.assign(Sex=TEETH["Sex"].mask(TEETH.index == 0, label)))


def test_a_doubt_stays_with_the_table():
    with pytest.warns(nm.DataWarning):
        model = nm.gls("distance ~ Sex", TEETH.assign(Sex=TEETH["Sex"].mask(TEETH.index < 4, ".")))
    assert "has the label '.'" in str(model.fit().summary())


def test_labels_that_are_meant_raise_no_doubt():
    signs = TEETH["Sex"].map({"Male": "+", "Female": "-"})
    nm.gls("distance ~ marker + therapy", TEETH.assign(marker=signs, therapy=np.resize(["none", "drug"], 108)))
    nm.gls("distance ~ Sex", TEETH.assign(Sex=TEETH["Sex"].mask(TEETH.index < 4, ".")), subset='Sex != "."')


@pytest.mark.parametrize(
    "labels", [["1", "2", "3a", "3b"], ["0", "1", "2", "3+"], ["0", "1", "2", ">=3"], ["0.5", "1", "2", "placebo"]]
)
def test_stages_are_a_factor(labels):
    data = TEETH.assign(stage=np.resize(labels, 108))
    found, expected = (nm.gls(f"distance ~ {term}", data).fit() for term in ("stage", "factor(stage)"))
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize(
    "labels",
    [
        ["1", "2", "3", "."],
        ["0.5", "1", "2", "<0.1"],
        ["1", "2", "3", "BLQ"],
        ["1", "2", "3"] * 35 + ["2x"] + ["1"] * 2,
        ["8", "10", "12", "14"] * 26 + ["1O", "14y", "8", "8"],
        ["8", "10", "12", "14"] * 26 + ["xx", "xx", "8", "8"],
        ["1", "2", "3", "4"] * 26 + ["unk", "unk", "1", "1"],
        ["1.5", "2.5", "Not done"],
        ["1", "2", "N/D"],
        ["5", "10", "20", "10 mg"],
    ],
)
def test_a_few_numbers_with_a_mark_or_a_slip_are_no_factor(labels):
    with pytest.raises(nm.DataError, match="numbers as text"):
        nm.gls("distance ~ dose", TEETH.assign(dose=np.resize(labels, 108)))


@pytest.mark.parametrize("levels", [["Male", "Female"], [14, 8, 12, 10]])
def test_every_kind_of_categorical_keeps_its_order(levels):
    data = TEETH.assign(f=pd.Categorical(TEETH["Sex" if len(levels) == 2 else "age"], levels))
    table = pa.Table.from_pandas(data)
    for frame in (data, table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert nm.gls("distance ~ f", frame).exog_names == ["Intercept", *(f"f[T.{level}]" for level in levels[1:])]


def test_as_numeric_numbers_the_levels_of_a_factor():
    """The values are those of nlme 3.1-162."""
    data = TEETH.assign(visit=TEETH["age"].astype("category"))
    for term in ("as.numeric(visit)", "as.integer(factor(age))"):
        result = nm.lme(f"distance ~ {term}", data, groups="Subject").fit()
        assert result.fe_params.iloc[1] == pytest.approx(1.32037, abs=1e-5)
        new = pd.DataFrame({"visit": [14], "age": [14]})
        assert result.predict(new, level=0).item() == pytest.approx(result.fe_params @ [1, 4])
    serial = nm.gls("distance ~ Sex * age", data, correlation="corAR1(form = ~ as.numeric(visit) | Subject)").fit()
    assert serial.params["corAR1.phi"] == pytest.approx(0.62449, abs=1e-4)
    assert_allclose(nm.gls("distance ~ as.numeric(as.character(visit))", data).exog[:, 1], data["age"])


@pytest.mark.parametrize(
    ("fitted", "given"), [(int, str), (str, int), (str, float), (int, lambda k: f"{k}.0"), (float, str)]
)
def test_a_subject_keeps_its_history_under_another_type(fitted, given):
    rats, infants = nm.datasets.load("BodyWeight"), nm.datasets.load("Phenobarb")
    growth = nm.lme(
        "weight ~ Time", rats.assign(Rat=rats["Rat"].map(fitted)), groups="Rat", correlation="AR1", time="Time"
    )
    drug = nm.nlme(
        "conc ~ bolus1(Subject, time, dose, exp(lV), exp(lCl))",
        infants.assign(Subject=infants["Subject"].map(fitted)),
        random="pdDiag(lCl + lV ~ 1)",
        groups="Subject",
    )
    for result, new in (
        (growth.fit(), lambda label: pd.DataFrame({"Rat": [label], "Time": [65]})),
        (drug.fit(), lambda label: pd.DataFrame({"Subject": label, "time": [119.0, 120.0], "dose": [3.5, np.nan]})),
    ):
        own, other = new(fitted(1)), new(given(1))
        assert_allclose(result.predict(other), result.predict(own))
        assert_allclose(result.forecast(other).predicted_mean, result.forecast(own).predicted_mean)
        assert_allclose(result.model.design_matrices(given(1)).B, result.model.design_matrices(fitted(1)).B)


def test_a_new_label_that_is_nearly_a_fitted_one_is_named():
    result = nm.lme('distance ~ I(Sex == "Male") + (1 | Subject)', TEETH).fit()
    for sex in ("male", "M"):
        with pytest.warns(nm.DataWarning, match=repr(sex)):
            result.predict(pd.DataFrame({"Sex": [sex]}), level=0)
    with pytest.warns(nm.DataWarning, match="'M01' and 'M01 '"):
        result.predict(pd.DataFrame({"Sex": ["Male"], "Subject": ["M01 "]}), unseen="population")
    result.predict(pd.DataFrame({"Sex": ["Female"], "Subject": ["F99"]}), unseen="population")


def test_no_type_of_an_unused_column_matters():
    expected = nm.gls("distance ~ age", TEETH).fit().llf
    odd = {"wide": pl.col("age").cast(pl.Int128), "raw": pl.col("Sex").cast(pl.Binary), "nothing": pl.lit(None)}
    far = pa.array([2**62] * 108, pa.timestamp("s"))
    runs = pa.RunEndEncodedArray.from_arrays([108], [1])
    arrow = pa.Table.from_pandas(TEETH).append_column("far", far).append_column("runs", runs)
    for frame in (pl.DataFrame(TEETH.to_dict("list")).with_columns(**odd), arrow):
        assert nm.gls("distance ~ age", frame).fit().llf == expected


def test_labels_that_only_look_alike_raise_no_doubt():
    ids = np.repeat([f"{site} {child}" for site in (1, 2, 11) for child in (1, 2, 3, 4, 5, 6, 7, 11, 12)], 4)
    genotypes = np.resize(["AaBb", "aabb", "AABB"], 108)
    nm.lme("distance ~ genotype + (1 | id)", TEETH.assign(id=ids, genotype=genotypes))


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "distance ~ factor(t)"},
        {"formula": "distance ~ factor(2 * t)"},
        {"formula": "distance ~ as.numeric(factor(t))"},
        {"formula": "distance ~ t", "weights": "varIdent(form = ~ 1 | t)"},
        {"formula": "distance ~ 1", "correlation": "corCompSymm(form = ~ 1 | t)"},
    ],
)
def test_levels_that_differ_by_rounding_are_named(options):
    data = TEETH.assign(t=np.resize([0.1, 0.3, 0.4, 0.1 + 0.2], 108))
    with pytest.warns(nm.DataWarning, match="differ only by rounding"):
        nm.gls(data=data, **options)
    nm.gls(data=data.round(10), **options)


@pytest.mark.parametrize(
    ("call", "formula"), [(nm.gls, "distance ~ {}"), (nm.gnls, "distance ~ a + b * {}")], ids=["linear", "curve"]
)
def test_factor_numbers_only_the_levels_in_use(call, formula):
    data = TEETH.assign(visit=TEETH["age"].astype("category"))
    kept = data[data["age"] != 10]
    expected = call(formula.format("k"), kept.assign(k=kept["age"].map({8: 1, 12: 2, 14: 3}))).fit().params
    for column in ("age", "visit"):
        text = formula.format(f"as.numeric(factor({column}))")
        for model in (call(text, kept), call(text, data, subset="as.numeric(factor(age)) != 2")):
            assert_allclose(model.fit().params, expected, rtol=1e-6)


@pytest.mark.parametrize("term", ["{}", "as.numeric({})", "relevel({}, 2)", 'I({} == "8")'])
def test_another_name_for_a_categorical_is_that_categorical(term):
    data = TEETH.assign(c=pd.Categorical(TEETH["age"], [14, 8, 12, 10]))
    expected = nm.gls(f"distance ~ {term.format('c')}", data).exog
    for name in ("k", "again", "I(c)"):
        model = nm.gls(f"distance ~ {term.format(name)}", data, define={"k": "c", "again": "(k)"})
        assert_allclose(model.exog, expected)


def test_models_do_not_share_columns_that_are_read_differently():
    data = TEETH.assign(g=np.resize(["a", "b", "b"], 108), h=np.resize(["a", "b", "c"], 108))
    member = nm.gls('distance ~ 0 + as.numeric(g %in% c("a", "b"))', data)
    position = nm.gls("distance ~ 0 + as.numeric(factor(g))", data)
    assert set(member.exog.ravel()) == {1} and set(position.exog.ravel()) == {1, 2}
    nm.gnls('distance ~ a * exp(b * (h == "a") + c * as.numeric(factor(h)))', data).fit()


@pytest.mark.parametrize("group", ["V %in% B", "B & V"])
def test_a_grouping_is_not_read_as_a_condition(group):
    oats = nm.datasets.load("Oats")
    oats = oats.assign(B=pd.factorize(oats["Block"])[0], V=pd.factorize(oats["Variety"])[0])
    with pytest.raises(nm.FormulaError, match="write B:V"):
        nm.lme(f"yield ~ nitro + (1 | {group})", oats)


def test_a_pickle_of_the_first_release_reads_an_arrow_categorical_as_text():
    data = TEETH.assign(Sex=pd.Categorical(TEETH["Sex"], ["Male", "Female"]))
    compiled = nm.gls("distance ~ Sex", pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype))._compiled
    state = pickle.loads(pickle.dumps(compiled.__getstate__()))
    del state["as_version_1"], state["fingerprints"]
    old = object.__new__(type(compiled))
    old.__setstate__(state)
    assert (compiled.space.names[1], old.space.names[1]) == ("Sex[T.Female]", "Sex[T.Male]")
