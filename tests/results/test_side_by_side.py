"""The table of several fits."""

import csv
import io
import re
import sys

import docx
import numpy as np
import pytest
from lxml import html
from reporting_cases import CBPP, ORTHODONT, THEOPH

import nlmixed as nm

SMALL = nm.lme("distance ~ age + (1 | Subject)", ORTHODONT).fit(reml=False)
LARGE = nm.lme("distance ~ age + Sex + (1 | Subject)", ORTHODONT).fit(reml=False)
FIXED, VARIANCES, FIT = "Fixed effects", "Variance components", "Fit"


def numbers(cell):
    return [float(text) for text in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", cell)]


def test_the_cells_are_the_fits_numbers():
    table = nm.regression_table(SMALL, LARGE, names=["A", "B"], show=["se", "ci", "p"], digits=4, alpha=0.1)
    frame = table.frame
    assert list(frame.loc[FIXED].index) == list(LARGE.fe_params.index)
    assert frame.loc[(FIXED, "Sex[T.Male]"), "A"] == ""
    for section, name in [(FIXED, "Sex[T.Male]"), (VARIANCES, "sd(Intercept | Subject)")]:
        expected = [LARGE.params[name], LARGE.bse[name], *LARGE.conf_int(0.1).loc[name]]
        assert numbers(frame.loc[(section, name), "B"])[:4] == pytest.approx(expected, abs=5e-5)
    measures = frame.loc[FIT]["B"]
    assert list(measures[["Groups: Subject", "Observations", "Method"]]) == ["27", str(len(ORTHODONT)), "ML"]
    assert measures["ICC"] == f"{LARGE.icc:.3f}"
    assert measures["AIC"] == f"{LARGE.aic:.1f}"
    assert "90% Wald intervals" in table.as_text()


def test_variances_and_odds_ratios():
    herds = nm.glmm("cbind(incidence, size - incidence) ~ period + (1 | herd)", CBPP, family="binomial").fit()
    frame = nm.regression_table(
        {"odds": herds, "growth": SMALL}, exponentiate=[True, False], variances=True, wide=True, digits=4
    ).frame
    name = herds.params.index[1]
    assert float(frame.loc[(FIXED, name), ("odds", "Odds ratio")]) == pytest.approx(
        np.exp(herds.params[name]), abs=1e-4
    )
    assert numbers(frame.loc[(FIXED, name), ("odds", "95% CI")]) == pytest.approx(
        np.exp(herds.conf_int().loc[name].to_numpy()), abs=1e-4
    )
    assert frame.loc[(FIXED, "age"), ("growth", "Estimate")] == f"{SMALL.params['age']:.4f}"
    assert frame.loc[(VARIANCES, "var(Intercept | herd)"), ("odds", "Odds ratio")] == f"{herds.cov_re.iloc[0, 0]:.4f}"


def test_a_curve_with_a_held_parameter_and_no_r2():
    model = nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", THEOPH, random="lCl ~ 1 | Subject")
    fits = [model.fit(hold={"lKa": 0.5}), model.update(fixed=["lKe + lKa ~ 1", "lCl ~ Wt"]).fit()]
    table = nm.regression_table(fits, exponentiate="lCl", show="se", digits=4)
    assert table.frame.loc[(FIXED, "lKa")].iloc[0] == "0.5000\n(held)"
    assert numbers(table.frame.loc[(FIXED, "lCl")].iloc[1])[0] == pytest.approx(
        np.exp(fits[1].params["lCl.Intercept"]), abs=1e-4
    )
    assert "ICC" not in table.as_text()
    assert "The fixed effects of lCl are exponentiated." in table.notes


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e10])
def test_no_unit_rounds_an_estimate_away(unit):
    fit = nm.lme("y ~ age + (1 | Subject)", ORTHODONT.assign(y=ORTHODONT.distance * unit)).fit()
    shown = numbers(nm.regression_table(fit).frame.loc[(FIXED, "age")].iloc[0])
    assert shown == pytest.approx([fit.params["age"], *fit.conf_int().loc["age"]], rel=0.01)


def test_the_notes_say_what_cannot_be_trusted():
    restricted = nm.regression_table(SMALL.model.fit(), LARGE.model.fit())
    assert "REML likelihood can be compared only" in " ".join(restricted.notes)
    assert "compared" not in " ".join(nm.regression_table(SMALL, LARGE).notes)
    with pytest.warns(nm.ConvergenceWarning):
        short = SMALL.model.fit("em", reml=False, maxiter=1)
    assert "In B, the fit did not converge." in nm.regression_table(SMALL, short, names=["A", "B"]).notes


def test_labels_rename_and_leave_out_rows():
    table = nm.regression_table(LARGE, labels={"Intercept": None, "age": "Age"}, measures=["nobs"], stars=True, show=[])
    assert list(table.frame.index.get_level_values(1))[:2] == ["Age", "Sex[T.Male]"]
    assert table.frame.iloc[0, 0].endswith("***")
    assert list(table.frame.loc[FIT].index) == ["Observations"]


@pytest.mark.parametrize("wide", [False, True])
def test_the_users_text_stays_text(wide, tmp_path):
    odd = r'=<b id="x">&amp; $a$ \input{f} 5% _#'
    fit = nm.lme(
        "distance ~ Sex + (1 | Subject)", ORTHODONT.assign(Sex=np.where(ORTHODONT.Sex == "Male", odd, "0"))
    ).fit()
    table = nm.regression_table(fit, names=[odd], caption=odd, notes=odd + "\x00", labels={"AIC": odd}, wide=wide)
    for suffix in ("html", "tex", "docx", "csv", "txt"):
        table.save(tmp_path / f"table.{suffix}")

    page = html.fromstring((tmp_path / "table.html").read_text(encoding="utf-8"))
    assert page.text_content().count(odd) == 5
    assert not page.xpath("//b")
    assert not any(text.count("$") > 1 for text in page.itertext())

    latex = (tmp_path / "table.tex").read_text(encoding="utf-8")
    assert latex.count(r"\&amp; \$a\$ \textbackslash{}input\{f\} 5\% \_\#") == 5
    assert r"\input" not in latex

    document = docx.Document(tmp_path / "table.docx")
    assert sum(node.text.count(odd) for node in document.element.xpath("//w:t")) == 5

    cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert not any(cell.startswith("=") for cell in cells)


def test_text_needs_no_table_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    table = nm.regression_table(SMALL)
    assert "Intercept" in str(table)
    assert table._repr_html_() is None
    with pytest.raises(nm.UnsupportedError, match=r"nlmixed\[tables\]"):
        table.as_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["A", "A"]}, "a different name"),
        ({"show": "t"}, "'se', 'ci', 'p'"),
        ({"measures": ["AIC"]}, "Did you mean 'aic'"),
        ({"labels": {"Age": "x"}}, "Did you mean 'age'"),
        ({"exponentiate": [True]}, "each of the 2 fits"),
        ({"exponentiate": ["age"]}, "no outcome"),
        ({"digits": -1}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nm.ModelError, match=message):
        nm.regression_table(SMALL, LARGE, **options)


def test_bad_fits_files_and_labels(tmp_path):
    with pytest.raises(nm.ModelError, match="what `fit` returns"):
        nm.regression_table(SMALL.model)
    with pytest.raises(nm.ModelError, match=".docx"):
        nm.regression_table(SMALL).save(tmp_path / "table.pdf")
    with pytest.raises(nm.ModelError, match="label"):
        nm.regression_table(SMALL).as_latex(label="a}b")


def test_labels_take_a_curves_intercept_by_its_name_in_params():
    curve = "uptake ~ SSasympOff(conc, Asym, lrc, c0)"
    fit = nm.nlme(
        curve, nm.datasets.load("CO2"), fixed=["Asym ~ Type", "lrc + c0 ~ 1"], random="Asym ~ 1 | Plant"
    ).fit()
    table = nm.regression_table(fit, labels={name: name.upper() for name in fit.fe_params.index})
    assert list(table.frame.loc["Fixed effects"].index) == [name.upper() for name in fit.fe_params.index]
