"""The plots show the numbers that the tables have."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from prediction_cases import fitted, two_outcomes

import nlmixed as nm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_individual_fits_are_smooth_curves_beside_the_data():
    res, data = fitted("theoph")
    fig = Figure()
    assert res.plot_fits(subjects=[9, 2], band="confidence", fig=fig) is fig
    assert [ax.get_title() for ax in fig.axes] == ["Subject 9", "Subject 2"]
    population, own, observed = (line.get_xydata() for line in fig.axes[0].lines)
    rows = data[data["Subject"] == 9]
    grid = pd.DataFrame({"Subject": 9, "Dose": rows["Dose"].iloc[0], "Time": own[:, 0]})
    assert len(grid) > 100
    assert_allclose([population[:, 1], own[:, 1]], [res.predict(grid, 0), res.predict(grid)])
    assert_allclose(observed, rows[["Time", "conc"]])


def test_a_dosing_curve_jumps_at_each_dose():
    res, data = fitted("pheno")
    curve = res.plot_fits(subjects=1).axes[0].lines[1].get_xydata()
    assert_allclose(
        curve[:-1, 0][np.diff(curve[:, 1]) > 0], data.loc[(data["Subject"] == 1) & (data["dose"] > 0), "time"]
    )


def test_fitted_values_are_not_interpolated_across_a_factor():
    res, data = fitted("herds")
    assert_allclose(res.plot_fits(subjects=1).axes[0].lines[1].get_ydata(), res.fittedvalues[data["herd"] == 1])


@pytest.mark.parametrize(("name", "subject", "column"), [("ols", None, "Sex"), ("pixel", 4, "Side")])
def test_treatments_and_inner_groups_get_curves_of_their_own(name, subject, column):
    res, data = fitted(name)
    fig = res.plot_fits(subjects=subject)
    level = fig.legends[0].get_texts()[1].get_text().removeprefix(f"{column} ")
    curve, own = fig.axes[0].lines[-2].get_ydata(), data[column] == level
    assert len(curve) > 100
    assert np.isin(res.fittedvalues[own & (data["Dog"] == 4) if subject else own].round(8), curve.round(8)).all()


def test_the_residual_check_has_four_panels_for_each_outcome():
    res, _ = two_outcomes()
    axes = res.plot_residuals().axes
    assert len(axes) == 8
    assert_allclose(axes[7].lines[0].get_ydata(), np.sort(res.residuals("normalized")["y2"].dropna()))
    assert [ax.get_ylabel() for ax in res.plot_fits(subjects="s1").axes] == ["y1", "y2"]


def test_random_effects_are_drawn_as_tabulated():
    res, data = fitted("theoph")
    ordered = res.ranef().sort_values("lKa")
    assert_allclose(res.plot_ranef().axes[1].lines[0].get_xdata(), ordered["lCl"])
    assert_allclose(res.plot_ranef("qq").axes[0].lines[0].get_ydata(), ordered["lKa"])
    shown = res.plot_ranef(against="Wt").axes[0].lines[1].get_xydata()
    assert_allclose(shown, np.column_stack([data.groupby("Subject")["Wt"].first(), res.ranef()["lKa"]]))


def test_correlation_plots_take_and_return_axes():
    res, _ = fitted("rats")
    left, right = Figure().subplots(1, 2)
    assert res.plot_acf(4, ax=left) is left and res.plot_variogram(ax=right) is right
    assert_allclose(left.lines[0].get_ydata(), res.acf(4)["acf"])
    distance, level = right.lines[0].get_xydata().T
    assert_allclose(level, 1 - np.exp(-distance / res.params["corExp.range"]))
    assert plt.get_fignums() == []


def test_the_predictive_check_shows_quantiles_by_class():
    res, data = fitted("strata")
    ax = res.plot_vpc(by="Sex", quantiles=0.5, n_sim=50).axes[0]
    is_own = data["Sex"] == ax.get_title().removeprefix("Sex = ")
    assert_allclose(ax.lines[1].get_ydata(), data[is_own].groupby("age")["distance"].median())
    medians = res.simulate(50, seed=0)[is_own].groupby(data["age"]).median()
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), medians.quantile(0.975, axis=1).max())


def test_prediction_correction_takes_out_the_dose():
    res, data = fitted("theoph")
    shown = res.plot_vpc(bins=1, corrected=True, n_sim=40).axes[0].lines[0].get_ydata()
    population = res.predict(level=0)
    assert_allclose(shown, data["conc"] * (population.median() / population).where(population > 0, 1))


def test_outliers_are_named():
    res, _ = fitted("robust")
    errors, _, weights = res.plot_outliers(1).axes
    assert [text.get_text() for text in (*errors.texts, *weights.texts)] == ["M09", "M09"]
    assert_allclose(weights.lines[0].get_ydata(), res.outliers()["error_weight"])


def test_the_history_leaves_out_what_is_held():
    res, _ = fitted("robust")
    axes = res.plot_history().axes
    assert [ax.get_title() for ax in axes] == ["Log-likelihood", *res.params.index.drop("dist.df")]
    assert_allclose(axes[2].lines[0].get_ydata(), res.history["age"])


def test_labels_from_the_data_are_not_read_as_mathematics():
    data = nm.datasets.load("Rail").assign(Rail=lambda d: "$\\bad_" + d["Rail"].astype(str) + "$")
    fig = nm.lme("travel ~ 1", data, random="~ 1 | Rail").fit().plot_fits(subjects=data["Rail"][0])
    fig.canvas.draw()
    assert fig.axes[0].get_title() == "Rail \\$\\bad_1\\$"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.plot_fits("time"), "Did you mean 'Time'"),
        (lambda res: res.plot_fits(subjects=[99]), "not a subject"),
        (lambda res: res.plot_fits(band=True), "band"),
        (lambda res: res.plot_residuals(fig=Figure().subplots()), "several panels"),
        (lambda res: res.plot_ranef("qq", against="Wt"), "Leave `kind` out"),
        (lambda res: res.plot_vpc(quantiles=(5, 95)), "between 0 and 1"),
        (lambda res: res.plot_history("lka"), "Did you mean 'lKa'"),
    ],
)
def test_bad_requests_are_explained_and_leave_no_figure(call, message):
    with pytest.raises(nm.ModelError, match=message):
        call(fitted("theoph")[0])
    assert plt.get_fignums() == []
