"""Steps of the analyses in Pinheiro and Bates (2000), chapters 4 to 8, that go beyond the fit itself."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

R = json.loads((Path(__file__).parent / "reference" / "book.json").read_text())
WAVE = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time)"
LOGISTIC = "weight ~ SSlogis(Time, Asym, xmid, scal)"


def load(name):
    return nm.datasets.load(name, factors=True)


@pytest.fixture(scope="module")
def orange():
    return nm.gnls("circumference ~ SSlogis(age, Asym, xmid, scal)", load("Orange")).fit()


def test_gnls_residuals_are_scaled_by_the_reported_sigma():
    fit = nm.gnls(
        "rate ~ SSasympOff(pressure, Asym, lrc, c0)",
        load("Dialyzer"),
        params="list(Asym + lrc ~ QB, c0 ~ 1)",
        weights="varPower(form = ~ pressure)",
        correlation="corAR1(form = ~ 1 | Subject)",
    ).fit()
    assert_allclose(fit.scale**0.5, R["gnls"]["sigma"], 1e-3)
    for kind in ("pearson", "normalized"):
        assert_allclose(fit.residuals(kind), R["gnls"][kind], atol=3e-3)


def test_gnls_has_one_sigma_in_all_its_results(orange):
    assert_allclose(orange.scale, (orange.resid**2).sum() / (35 - 3))
    assert_allclose(orange.simulate(4000, seed=1).var(axis=1).mean(), orange.scale, 0.02)
    assert_allclose(orange.bootstrap(2, seed=1).params, orange.params)
    without = orange.model.update(data=load("Orange").drop(index=4)).fit()
    assert_allclose(orange.get_influence([4]).params.iloc[0], without.params, 1e-4)


def test_gnls_profile_of_sigma_peaks_at_the_maximum_likelihood(orange):
    frame = orange.profile("sigma").frame
    assert_allclose(frame["value"].iloc[frame["llf"].argmax()] ** 2, (orange.resid**2).mean(), 1e-6)


def test_arma_intervals_stay_stationary():
    model = nm.lme(WAVE, load("Ovary"), random="pdDiag(~ sin(2*pi*Time))", groups="Mare")
    fit = model.update(correlation="corARMA(p = 1, q = 1)").fit()
    names = ["corARMA.phi1", "corARMA.theta1"]
    assert_allclose(fit.conf_int().loc[names], R["arma"], atol=0.02)  # nlme's Hessian is rough
    assert (fit.conf_int(1e-9).loc[names].abs() < 1).all(axis=None)


def test_normalized_residuals_are_the_innovations_of_each_group():
    ovary = load("Ovary")  # its groups differ in size, and are not in the order of their levels
    fit = nm.lme(WAVE, ovary, random="~ 1 | Mare", correlation="corAR1()").fit()
    phi, e = fit.params["corAR1.phi"], fit.resid_pearson
    expected = ((e - phi * e.groupby(ovary["Mare"], observed=True).shift()) / np.sqrt(1 - phi**2)).fillna(e)
    assert_allclose(fit.residuals("normalized"), expected, atol=1e-9)


def test_numbers_name_the_groups_and_levels_that_are_spelt_alike():
    wafer = load("Wafer")
    random = {"Wafer": "pdDiag(~ voltage)", "Site": "pdDiag(~ voltage)"}
    fit = nm.lme("current ~ voltage + I(voltage^2)", wafer, random=random).fit()
    assert_allclose(fit.predict(pd.DataFrame({"Wafer": 1, "Site": 3, "voltage": [1, 3.5]})), R["wafer"], 1e-4)
    with pytest.raises(nm.DataError, match="11 has not been observed"):
        fit.predict(pd.DataFrame({"Wafer": [11], "voltage": 1}), level=1)
    rats = nm.gls("weight ~ Diet", load("BodyWeight")).fit()
    assert_allclose(rats.predict(pd.DataFrame({"Diet": [2]})), rats.fe_params.iloc[:2].sum())


def test_groups_of_a_gls_bound_its_autocorrelation():
    fit = nm.gls("rate ~ pressure * QB", load("Dialyzer"), groups="Subject").fit()
    assert_allclose(fit.acf()["acf"], R["acf"], atol=1e-5)


def test_separate_fits_start_the_mixed_model():
    soybean = load("Soybean")
    with pytest.warns(nm.ConvergenceWarning, match="1989P8"):
        separate = nm.nlsList(f"{LOGISTIC} | Plot", soybean)
    model = nm.nlme(LOGISTIC, soybean, random="Asym ~ 1 | Plot")
    assert_allclose(model.update(start=separate).fit().llf, model.fit().llf, atol=1e-4)
    with pytest.raises(nm.ModelError, match="'term' and 'estimate'"):
        model.update(start=soybean)


def test_covariates_in_the_default_random_effects_are_explained():
    with pytest.raises(nm.ModelError, match="every term of `fixed` is random too"):
        nm.nlme(LOGISTIC, load("Soybean"), fixed="list(Asym ~ Year, xmid + scal ~ 1)", groups="Plot").fit()


def test_an_abbreviated_option_is_named():
    with pytest.raises(nm.ModelError, match="Did you mean 'correlation'"):
        nm.gls(WAVE, load("Ovary"), corr="corAR1()")


def test_subjects_followed_for_very_different_times_get_their_own_axes():
    import matplotlib.pyplot as plt

    data = load("Orthodont")
    stretched = data.assign(age=data["age"] * np.where(data["Subject"] == "M01", 100, 1))
    for frame, n_axes in ((data, 1), (stretched, 2)):
        fig = nm.lme("distance ~ age + (1 | Subject)", frame).fit().plot_fits(subjects=["M01", "M02", "M03"])
        assert len({ax.get_xlim() for ax in fig.axes}) == n_axes
        plt.close(fig)
