"""A fit ends at the solution that the user means, and says when there is another."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlmixed as nm

THEOPH = nm.datasets.load("Theoph")
LOGISTIC = "y ~ low + (high - low) / (1 + exp((xmid - t) / scal))"


def drying(seed):
    """Three kinds of leaf, whose curves differ a lot in height."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame([(k, "abc"[k % 3], t) for k in range(15) for t in range(0, 80, 6)], columns=["id", "kind", "t"])
    high = data["kind"].map({"a": 50, "b": 370, "c": 280}) + rng.normal(0, 8, 15)[data["id"]]
    low, middle = data["kind"].map({"a": 20, "b": 5, "c": 55}), data["kind"].map({"a": 50, "b": 28, "c": 33})
    mean = low + (high - low) / (1 + np.exp((middle - data["t"]) / -12))
    return data.assign(y=mean + rng.normal(0, 3, len(data)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_start", [True, False])
def test_no_level_of_a_factor_is_mirrored(seed, has_start):
    start = {"high": 230, "low": 28, "xmid": 33, "scal": -20} if has_start else None
    fixed = "high + low + xmid + scal ~ kind"
    result = nm.nlme(LOGISTIC, drying(seed), fixed=fixed, random="high + low ~ 1 | id", start=start).fit()
    scal = result.fe_params.filter(like="scal").to_numpy()
    signs = np.sign(scal[0] + np.r_[0, scal[1:]])
    assert result.converged and (signs == (-1 if has_start else signs[0])).all()


def theophylline(start):
    curve = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
    return nm.nlme(curve, THEOPH, random="pdDiag(lKa + lCl ~ 1)", groups="Subject", start=start).fit()


def test_a_rough_start_keeps_its_side_of_a_flip_flop():
    usual, flipped = theophylline([-1.3, 0.3, -5.5]), theophylline([0.4, -2.5, -3.2])
    assert usual.llf == pytest.approx(-177.022, abs=0.002) and not usual.notes
    assert flipped.fe_params["lKa"] < flipped.fe_params["lKe"] and "flip-flop" in flipped.notes[0]


def test_an_oral_curve_with_no_start_takes_the_usual_solution_and_names_the_other():
    samples = THEOPH.assign(amt=0.0)
    doses = samples.groupby("Subject", as_index=False).first()
    doses = doses.assign(amt=doses["Dose"] * doses["Wt"], Time=0.0, conc=np.nan)
    result = nm.nlme(
        "conc ~ oral1(Subject, Time, amt, exp(lka), exp(lV), exp(lCl))",
        pd.concat([doses, samples], ignore_index=True),
        random="pdDiag(lka + lV + lCl ~ 1)",
        groups="Subject",
    ).fit()
    assert_allclose(result.fe_params[["lV", "lka"]], [3.449, 0.446], atol=0.005)  # nlme 3.1-162
    assert any("Another solution is higher" in note and "flip-flop" in note for note in result.notes)


def test_a_search_that_takes_the_place_of_a_start_is_noted():
    orange = nm.datasets.load("Orange")
    curve = "circumference ~ SSlogis(age, Asym, xmid, scal)"
    result = nm.nlme(curve, orange, random="Asym ~ 1 | Tree", start=[200, 1e5, 1]).fit()
    assert result.llf == pytest.approx(-131.585, abs=0.002) and "search for other starting values" in result.notes[-1]


def test_a_broken_stick_needs_no_start():
    data = nm.datasets.load("sleepstudy")
    bound = nm.lme("Reaction ~ Days + pmax(Days - 3, 0) + (Days | Subject)", data).fit(reml=False).llf
    result = nm.nlme("Reaction ~ a + s1 * Days + s2 * pmax(Days - bp, 0)", data, random="a + s1 ~ 1 | Subject").fit()
    assert result.converged and result.llf > bound - 0.01


@pytest.mark.parametrize("bend", [2.001, 2.5])
def test_a_maximum_at_a_kink_is_the_best_linear_fit(bend):
    data = nm.datasets.load("sleepstudy")
    curve = "Reaction ~ a + s1 * Days + s2 * pmax(Days - bp, 0)"
    result = nm.nlme(curve, data, random="a + s1 ~ 1 | Subject", start=[257, 5, 6, bend]).fit()
    linear = [
        nm.lme(f"Reaction ~ Days + pmax(Days - {at}, 0) + (Days | Subject)", data).fit(reml=False)
        for at in result.fe_params["bp"] + np.array([0, -0.01, 0.01])
    ]
    assert result.converged and result.n_params == 8 and np.isfinite(result.bse).all()
    assert result.llf == pytest.approx(linear[0].llf, abs=1e-5) and result.llf > max(own.llf for own in linear[1:])
    assert_allclose(result.fe_params[:3], linear[0].fe_params, rtol=1e-5)


@pytest.mark.parametrize("method", ["lb", "laplace", "fo"])
def test_a_sparse_subject_is_on_its_highest_mode(method):
    data = nm.datasets.load("ChickWeight")
    result = nm.nlme(
        "weight ~ Asym / (1 + exp((xmid - Time) / scal))",
        data,
        fixed="list(Asym ~ factor(Diet), xmid + scal ~ 1)",
        random="Asym + xmid ~ 1 | Chick",
        start=[280, 0, 0, 0, 14, 6],
    ).fit(method)
    own, beta = data[data["Chick"] == 18], result.fe_params

    def squares(b):
        curve = (beta.iloc[0] + b[:, :1]) / (
            1 + np.exp((beta["xmid"] + b[:, 1:] - own["Time"].to_numpy()) / beta["scal"])
        )
        penalty = np.einsum("ni,ij,nj->n", b, np.linalg.inv(result.cov_re), b)
        return ((own["weight"].to_numpy() - curve) ** 2).sum(axis=1) / result.scale + penalty

    grid = np.stack(np.meshgrid(np.linspace(-250, 250, 300), np.linspace(-12, 12, 300)), axis=-1).reshape(-1, 2)
    assert squares(result.ranef().loc[[18]].to_numpy())[0] <= squares(grid).min()
    assert method != "lb" or result.llf == pytest.approx(-2214.018, abs=0.01)  # nlme 3.1-162


@pytest.mark.parametrize("fixed", ["prop = 0.1", "const = 0.05"])
def test_a_fixed_part_of_a_combined_error_frees_sigma(fixed):
    def fit(inside):
        return nm.gls("weight ~ Time", nm.datasets.load("ChickWeight"), weights=f"varConstProp({inside})").fit()

    result = fit(f"form = ~ Time, fixed = list({fixed})")
    assert result.llf == pytest.approx(-2588.6737, abs=0.01) and "sd(Residual)" not in result.held  # nlme 3.1-162
    assert "sd(Residual)" in fit("form = ~ Time + 1, fixed = list(const = 0)").held


def test_the_stratum_with_a_held_sigma_is_named():
    teeth = nm.datasets.load("Orthodont")
    model = nm.lme("distance ~ age + (1 | Subject)", teeth, weights="varIdent(form = ~ 1 | Sex)")
    assert "'Female'" in model.update(sigma=1).fit().notes[0] and not model.fit().notes


@pytest.mark.parametrize("factor", [0.01, 1e6])
def test_a_correlation_per_unit_that_cannot_be_read_is_explained(factor):
    data = nm.datasets.load("Ovary").assign(u=lambda d: d["Time"] * factor)
    result = nm.lme("follicles ~ sin(2 * pi * Time)", data, groups="Mare", correlation="corCAR1(form = ~ u)").fit()
    assert "one unit of time apart" in result.notes[0]


@pytest.mark.parametrize(
    ("call", "formula", "random"),
    [
        (nm.lme, "distance ~ age", "~ Subject | Subject"),
        (nm.nlme, "distance ~ a * age^b", "a ~ Sex * factor(age) | Subject"),
        (nm.lme, "distance ~ age", "~ Sex * factor(age) | Subject"),
    ],
)
def test_a_model_that_no_data_could_identify_is_refused_before_it_iterates(call, formula, random, monkeypatch):
    monkeypatch.setattr("nlmixed.estimation.run.plain", None)
    with pytest.raises(nm.ModelError, match="cannot be identified"):
        call(formula, nm.datasets.load("Orthodont"), random=random).fit()


def test_a_written_oral_curve_never_flips_in_silence():
    curve = "conc ~ Dose * ka / (V * ka - CL) * (exp(-CL / V * Time) - exp(-ka * Time))"
    for random in ("ka + CL", "CL + V", "ka + CL + V"):
        result = nm.nlme(curve, THEOPH, fixed="ka + CL + V ~ 1", random=f"pdDiag({random} ~ 1)", groups="Subject").fit()
        ka, clearance, volume = result.fe_params[["ka", "CL", "V"]]
        assert (ka < clearance / volume) == any("difference" in note and "negative" in note for note in result.notes)
    assert ka > clearance / volume


def test_a_fit_that_crosses_from_its_start_says_so():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(np.arange(50), 2), "t": rng.uniform(0.5, 10, 100), "dose": 10.0})
    ka = np.exp(0.9 * rng.normal(size=50))[data.id]
    data["y"] = 10 * ka / (ka - 0.2) * (np.exp(-0.2 * data.t) - np.exp(-ka * data.t)) + 0.4 * rng.normal(size=100)
    result = nm.nlme("y ~ SSfol(dose, t, lKe, lKa, lCl)", data, random="lKa ~ 1 | id", start=[-1.6, 0, -1.6]).fit()
    has_crossed = result.fe_params["lKa"] < result.fe_params["lKe"]
    assert has_crossed == any("traded places" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_correlation_converges_even_at_a_distance_in_the_data(seed):
    rng = np.random.default_rng(seed)
    t = np.array([0, 1, 2.2, 3, 4.7, 6])
    correlation = np.maximum(1 - np.abs(t[:, None] - t) / rng.uniform(1.5, 4), 0)
    y = rng.multivariate_normal(0 * t, correlation, 12) + rng.normal(size=(12, 1))
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 6), "t": np.tile(t, 12), "y": y.ravel()})
    model = nm.lme("y ~ t + (1 | id)", data, correlation="corLin(form = ~ t)")
    result = model.fit()
    assert result.converged and result.n_params == 5
    is_at_a_distance = np.isclose(np.abs(t[:, None] - t), result.params["corLin.range"], rtol=1e-4).any()
    assert np.isnan(result.bse["corLin.range"]) if is_at_a_distance else not result.bse["corLin.range"] < 0.05
    for factor in (0.999, 1.001):
        assert model.fit(hold={"corLin.range": factor * result.params["corLin.range"]}).llf < result.llf + 1e-7
