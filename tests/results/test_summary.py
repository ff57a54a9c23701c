"""The summary as text, HTML and LaTeX, and the tables that other packages make."""

import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import nlmixed as nm
from nlmixed.results.report import number_column

AWKWARD = "<b>a</b> & 5% $x_1$ #{y} \\input ^~ é μ"


@pytest.fixture(scope="module")
def fits():
    data = nm.datasets.load("Orthodont")
    data.loc[3, "distance"] = np.nan
    model = nm.lme("distance ~ age + Sex", data, random="~ 1 | Subject")
    return [model.fit(), model.update(correlation="corAR1(0.2, fixed = TRUE)").fit(reml=False)]


@pytest.fixture(scope="module")
def awkward():
    data = nm.datasets.load("Orthodont").rename(columns={"Subject": "<i>&_", "age": "[age]"})
    data["Sex"] = np.where(data["Sex"] == "Male", AWKWARD, "!")
    return nm.lme("distance ~ `[age]` + Sex", data, random="~ 1 | `<i>&_`").fit()


def words(summary):
    return " ".join(str(summary).split())


def test_the_printed_numbers_are_the_results(fits):
    results = fits[0]
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(results.summary(alpha=0.1).as_csv())) if row}
    for row in results.tidy(alpha=0.1).itertuples():
        printed = [float(text) for text in rows[row.term][:2] + rows[row.term][-2:]]
        assert_allclose(printed, [row.estimate, row.std_error, row.conf_low, row.conf_high], atol=0.005 * row.std_error)
        assert len(rows[row.term]) == (7 if row.effect == "fixed" else 4)  # no test of a variance
    assert rows["Fixed effects"][-2:] == ["5%", "95%"] and rows["Sex[T.Male]"][2] == "25"


def test_it_describes_the_model_and_the_fit(fits):
    text = words(fits[0].summary())
    for part in ("fitted by REML", "distance ~ age + Sex", "107; 1 row dropped", "27 by Subject, of size 3 to 4"):
        assert part in text
    assert f"{fits[0].llf:.3f} (restricted, exact)" in text and f"{fits[0].aic:.3f}, {fits[0].bic:.3f}" in text
    assert re.search(r"corAR1.phi 0.20* held", words(fits[1].summary()))
    renamed = fits[0].summary("growth", ["a", "b", "c"], "Table 1")
    assert str(renamed).startswith("Table 1") and "Response: growth" in words(renamed)
    assert [row[0].data for row in renamed.tables[1]] == ["Fixed effects", "a", "b", "c"]


def test_trouble_is_shown():
    singular = nm.lme("conc ~ age", nm.datasets.load("IGF"), random="~ age | Lot").fit()
    assert re.search(r"\| Lot\) -1.0* boundary", words(singular.summary())) and singular.notes[0] in words(
        singular.summary()
    )
    model = nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", nm.datasets.load("Theoph"), random="lKa ~ 1 | Subject")
    with pytest.warns(nm.ConvergenceWarning):
        text = words(model.fit(maxiter=1).summary())
    assert "(NOT CONVERGED)" in text and "maxiter=1" in text and "(linearised)" in text


def test_numbers_of_any_size_keep_their_digits():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-14, 14, 4)
        texts = number_column(values)
        assert_allclose([float(text) for text in texts], values, rtol=0.006)
        assert max(map(len, texts)) <= 17


def test_html_shows_the_datas_text_as_text(awkward):
    for page in (awkward.summary().as_html(), awkward._repr_html_()):
        tree = ElementTree.fromstring(page)
        assert not {"b", "i"} & {element.tag for element in tree.iter()}
        assert AWKWARD in "".join(tree.itertext()) and "sd(Intercept | <i>&_)" in "".join(tree.itertext())


def test_latex_escapes_the_datas_text(awkward):
    page = awkward.summary().as_latex()
    assert r"$<$b$>$a$<$/b$>$ \& 5\% \$x\_1\$ \#\{y\} \textbackslash{}input \textasciicircum{}$\sim$ é $\mu$" in page
    assert "\n{[}age{]} &" in page and not re.search(r"(?<!\\)[%#_]", page)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_compiles(awkward, tmp_path):
    body = awkward.summary().as_latex()
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(source, "utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-draftmode", "page"], cwd=tmp_path, input=b"", capture_output=True
    )
    assert run.returncode == 0, run.stdout


def test_tidy_frames(fits):
    tidy = fits[1].tidy()
    assert tidy["effect"].tolist() == ["fixed"] * 3 + ["random", "residual", "residual"]
    assert tidy["status"].tolist() == ["estimated"] * 5 + ["held"] and tidy["group"].dropna().tolist() == ["Subject"]
    both = pd.concat([results.glance() for results in fits])
    assert both["aic"].tolist() == [results.aic for results in fits] and both["reml"].tolist() == [True, False]
    assert both.iloc[0][["nobs", "n_subjects", "n_dropped", "n_params"]].tolist() == [107, 27, 1, 5]


def test_summary_col(fits):
    table = summary_col(fits, stars=True, info_dict={"AIC": lambda r: f"{r.aic:.1f}"}).tables[0]
    assert table.loc["age"].tolist() == [f"{results.params['age']:.4f}***" for results in fits]
    assert table.loc["sd(Residual)"].tolist() == [f"{results.scale**0.5:.4f}" for results in fits]
    assert table.loc["AIC"].iloc[0] == f"{fits[0].aic:.1f}"


def test_stargazer_gives_a_variance_no_stars(fits):
    table = pytest.importorskip("stargazer.stargazer").Stargazer(fits)
    lines = {line.split("&")[0].strip(): line for line in table.render_latex().splitlines()}
    assert f"{fits[0].params['age']:.3f}$^{{***}}$" in lines["age"] and "107" in lines["Observations"]
    assert "*" not in lines["sd(Residual)"] + lines["corAR1.phi"] and "Residual Std. Error" not in lines
    table.show_confidence_intervals(True)
    assert f"{fits[0].conf_int().loc['age', 0]:.3f}" in table.render_html() and "nan" not in table.render_html()


def test_maketables(fits):
    table = pytest.importorskip("maketables").ETable(fits, model_stats=["N", "aic"], coef_fmt="b:.3f* \n (se:.3f)")
    cells = {index[-1]: row.iloc[0] for index, row in table.df.iterrows()}
    assert cells["age"].split() == [f"{fits[0].params['age']:.3f}***", f"({fits[0].bse['age']:.3f})"]
    assert "*" not in cells["sd(Residual)"] and "107" in cells["Observations"]
