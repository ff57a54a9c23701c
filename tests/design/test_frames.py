"""Frames as people have them give the fit of a clean frame, or an error that names the column."""

import datetime
import decimal
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import nlmixed as nm
from nlmixed.errors import DataError, DataWarning

CLEAN = nm.datasets.load("Theoph120").assign(
    heavy=lambda d: d["Wt"] > 70, arm=lambda d: np.where(d["Dose"] > 4.5, "b", "a")
)


def fit(data):
    curve = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
    fixed = "list(lKe ~ 1, lKa ~ heavy, lCl ~ arm)"
    return nm.nlme(curve, data, fixed=fixed, random="pdDiag(lKa + lCl ~ 1)", groups="Subject").fit(tol=1e-10)


def assert_same_fit(result, expected):
    assert result.converged and result.nobs == expected.nobs
    assert result.llf == pytest.approx(expected.llf, abs=1e-5)
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(result.bse_fe, expected.bse_fe, rtol=1e-4)


@pytest.fixture(scope="module")
def clean():
    return fit(CLEAN)


def changed(**columns):
    return CLEAN.assign(**{name: change(CLEAN[name]) for name, change in columns.items()})


def as_category(series, unused):
    return pd.Categorical(series, [*sorted(set(series)), unused])


ARROW = pa.Table.from_pandas(CLEAN)
UNUSED = {
    "list": [[1, 2]] * 120,
    "struct": [{"a": 1}] * 120,
    "nothing": [None] * 120,
    "date": [datetime.date(2020, 1, 1)] * 120,
    "clock": [datetime.time(8)] * 120,
    "bytes": [b"x"] * 120,
}
FRAMES = {
    "duplicated index": CLEAN.set_axis([7] * 120),
    "text index": CLEAN.set_axis([f"r{k}" for k in range(120, 0, -1)]),
    "index of columns": CLEAN.set_index(["Subject", "Time"], drop=False),
    "text groups": changed(Subject=lambda s: "é " + s.astype(str)),
    "digits as groups": changed(Subject=lambda s: s.astype(str).astype(object)),
    "gapped groups": changed(Subject=lambda s: -(s**3)),
    "fractional groups": changed(Subject=lambda s: s / 7),
    "long integer groups": changed(Subject=lambda s: s + 2**60),
    "long object groups": changed(Subject=lambda s: s.astype(object) + 2**70),
    "date groups": changed(Subject=lambda s: pd.Timestamp("2020") + pd.to_timedelta(s, "D")),
    "tuple groups": changed(Subject=lambda s: s.map(lambda k: (k % 2, k))),
    "mixed groups": changed(Subject=lambda s: s.map(lambda k: k if k % 2 else f"s{k}")),
    "unused categories": changed(Subject=lambda s: as_category(s, 99), arm=lambda s: as_category(s, "z")),
    "nullable": CLEAN.convert_dtypes(),
    "arrow dtypes": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary dtypes": pa.Table.from_pandas(CLEAN.astype({"arm": "category", "Subject": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "float32": CLEAN.astype({"conc": "float32", "Time": "Float32", "Dose": "float32[pyarrow]", "Subject": "uint8"}),
    "objects": CLEAN.astype(object),
    "decimals": changed(conc=lambda s: s.map(lambda v: decimal.Decimal(str(v)))),
    "sparse": CLEAN.astype({"conc": "Sparse[float]", "Subject": "Sparse[int]"}),
    "flag as number": CLEAN.astype({"heavy": "int8"}),
    "odd unused columns": pd.concat([CLEAN.assign(**UNUSED, z=1j), CLEAN["Wt"], CLEAN["Wt"].rename(3)], axis=1),
    "dict": CLEAN.to_dict("list"),
    "arrow": ARROW,
    "arrow in chunks": pa.concat_tables([ARROW[:50], ARROW[50:]]),
    "arrow dictionary": pa.Table.from_pandas(CLEAN.astype({"arm": "category", "Subject": "category"})),
    "arrow, odd unused columns": pa.table(CLEAN.to_dict("list") | UNUSED),
    "polars": pl.from_arrow(ARROW),
    "polars lazy": pl.from_arrow(ARROW).lazy(),
    "polars types": pl.from_arrow(ARROW).cast({"arm": pl.Categorical, "conc": pl.Decimal(9, 2), "Time": pl.Float32}),
    "polars enum": pl.from_arrow(ARROW).cast({"arm": pl.Enum(["z", "a", "b"])}),
    "polars, odd unused columns": pl.DataFrame(CLEAN.to_dict("list") | UNUSED).with_columns(
        array=pl.col("list").cast(pl.Array(pl.Int64, 2))
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_gives_the_clean_fit_and_is_left_alone(name, clean):
    data = FRAMES[name]
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    result = fit(data)
    assert_same_fit(result, clean)
    np.testing.assert_allclose(result.fittedvalues, clean.fittedvalues, rtol=1e-4)
    np.testing.assert_allclose(result.predict(data), clean.fittedvalues, rtol=1e-4)
    assert "lCl.arm[T.b]" in str(result.summary())
    if before is not None:
        assert data.equals(before) and result.resid.index.equals(data.index)


def test_later_changes_to_the_frame_do_not_reach_the_model(clean):
    data = CLEAN.copy()
    result = fit(data)
    data.loc[:, ["conc", "Time"]] = 1.0
    assert_same_fit(result.model.fit(tol=1e-10), clean)


@pytest.mark.parametrize("column", ["conc", "Time", "Subject", "arm", "heavy"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype(object),
        lambda d: d,
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"arm": "category", "Subject": "category"}),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
    ids=["object", "nullable", "arrow dtypes", "category", "polars", "arrow"],
)
def test_a_missing_value_drops_its_row(column, convert):
    data, gone = changed(Subject=lambda s: s + 2**60).convert_dtypes(), [3, 40, 41]
    data.loc[gone, column] = None
    assert_same_fit(fit(convert(data)), fit(CLEAN.drop(index=gone)))


def test_missing_raise_names_the_column_and_rows():
    data = changed(conc=lambda s: s.mask(s.index == 5)).set_axis(range(100, 220))
    with pytest.raises(DataError, match="'conc' is missing in row 105"):
        nm.lme("conc ~ Time + (1 | Subject)", data, missing="raise")


@pytest.mark.parametrize(
    "name", ["dose given", "dose.mg", "dósis", "do\u0301sis", "剂量", "dose (mg/kg)", "2nd", "lambda"]
)
def test_any_column_name_can_be_used(name):
    expected = nm.lme("conc ~ Dose + (1 | Subject)", CLEAN).fit()
    data = CLEAN.rename(columns={"Dose": name, "Subject": "the subject"})
    is_plain = not re.search(r"[ (]|^\d", name)
    for spelling in [f"`{name}`", f"Q('{name}')"] + [name] * is_plain:
        assert_same_fit(nm.lme(f"conc ~ {spelling}", data, groups="the subject").fit(), expected)


@pytest.mark.parametrize("convert", [lambda d: d, lambda d: d.astype(object), pl.from_pandas, pa.Table.from_pandas])
def test_a_duration_counts_in_days(convert):
    def timed(data):
        return nm.lme("conc ~ Time + (1 | Subject)", data, correlation="AR1", time="Time").fit()

    assert_same_fit(timed(convert(changed(Time=lambda s: pd.to_timedelta(s, "D")))), timed(CLEAN))


def test_a_float32_equals_the_decimal_that_was_typed():
    data = CLEAN.astype({"Dose": "float32"})
    assert "factor(Dose)[T.4.02]" in nm.gls("conc ~ factor(Dose)", data).fit().fe_params
    assert_same_fit(*(nm.gls("conc ~ I(Dose == 4.02)", frame).fit() for frame in (data, CLEAN)))


def test_subjects_with_one_row_have_their_exact_likelihood():
    data = CLEAN[(CLEAN["Subject"] <= 6) | ~CLEAN["Subject"].duplicated()]
    result = nm.lme("conc ~ Time + (1 | Subject)", data).fit(reml=False)
    same = data["Subject"].to_numpy() == data[["Subject"]].to_numpy()
    covariance = result.scale * np.eye(len(data)) + result.cov_re.iloc[0, 0] * same
    r = data["conc"] - result.fe_params.iloc[0] - result.fe_params.iloc[1] * data["Time"]
    assert -2 * result.llf == pytest.approx(
        np.linalg.slogdet(2 * np.pi * covariance)[1] + r @ np.linalg.solve(covariance, r)
    )


def with_value(value, rows=(4,)):
    return lambda s: s.astype(str).mask(s.index.isin(rows), value)


def as_dates(series):
    return pd.Timestamp("2020-03-01") + pd.to_timedelta(series.round(), "D")


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        (lambda s: s.astype(str).str.replace(".", ","), "0,25"),
        (lambda s: s.astype(str), "0.25"),
        (with_value("."), "."),
        (with_value("<0.1"), "<0.1"),
        (with_value("BLQ", range(100)), "BLQ"),
        (lambda s: s.astype(object).mask(s.index == 4, "n.d."), "n.d."),
        (lambda s: "$" + s.astype(str), "$0.25"),
        (lambda s: s.mask(s.index == 4, -np.inf), "-inf in row 4"),
        (as_dates, "2020-03-01"),
        (lambda s: as_dates(s).dt.date, "2020-03-01"),
        (lambda s: as_dates(s).dt.tz_localize("UTC"), "2020-03-01"),
        (lambda s: as_dates(s).dt.to_period("D"), "2020-03-01"),
        (lambda s: as_dates(s).astype(str), "2020-03-01"),
        (lambda s: as_dates(s).dt.strftime("%d/%m/%Y %H:%M"), "01/03/2020"),
        (lambda s: as_dates(s).dt.strftime("%d%b%Y"), "01Mar2020"),
    ],
)
@pytest.mark.parametrize("formula", ["conc ~ Time", "conc ~ log(Time)", "Time ~ conc"])
def test_a_column_that_is_not_numbers_is_named_with_a_value(change, shown, formula):
    with pytest.raises(DataError, match=f"'Time'.*{re.escape(shown)}"):
        nm.lme(formula, changed(Time=change), groups="Subject")


def test_factor_declares_that_such_text_is_labels():
    data = changed(arm=lambda s: s.map({"a": "1,5", "b": "2020-01-01"}))
    assert_same_fit(nm.gls("conc ~ factor(arm)", data).fit(), nm.gls("conc ~ arm", CLEAN).fit())


@pytest.mark.parametrize(
    ("column", "label"), [("Subject", "S1"), ("Subject", "s1 "), ("Subject", "s 1"), ("arm", " a")]
)
def test_labels_that_differ_by_case_or_spaces_get_a_warning(column, label):
    data = changed(Subject=lambda s: "s" + s.astype(str))
    data.loc[0, column] = label
    with pytest.warns(DataWarning, match=re.escape(repr(label))):
        nm.lme("conc ~ arm + (1 | Subject)", data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN[:0], "no rows"),
        (CLEAN.assign(conc=np.nan), "'conc' is missing throughout"),
        (pd.concat([CLEAN, CLEAN["Time"]], axis=1), "'Time' is in the data twice"),
        (pa.table([CLEAN["conc"], CLEAN["conc"]], names=["conc", "conc"]), "twice"),
        (CLEAN.to_numpy(), "must be a pandas, polars or Arrow"),
        ("theoph.csv", "must be a pandas, polars or Arrow"),
        (CLEAN.assign(Subject=[[1]] * 120), "cannot be labels"),
        (CLEAN.assign(Time=1j), "complex"),
    ],
)
def test_data_that_cannot_be_used_are_explained(data, message):
    with pytest.raises(DataError, match=message):
        nm.lme("conc ~ Time + (1 | Subject)", data)


def test_each_data_set_loads_with_its_credit():
    for name, entry in nm.datasets.catalogue().iterrows():
        plain, with_factors = nm.datasets.load(name), nm.datasets.load(name, factors=True)
        assert len(plain) > 10 and plain.isna().equals(with_factors.isna())
        assert entry["credit"] in nm.datasets.describe(name) and re.search(r"\(\d{4}\)", entry["credit"])
    assert nm.datasets.load("Orthodont", factors=True)["Sex"].cat.categories.tolist() == ["Male", "Female"]
    with pytest.raises(ValueError, match="Did you mean 'Theoph'"):
        nm.datasets.load("theoph")
