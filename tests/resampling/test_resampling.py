"""Profiles, the bootstrap, deletions and shifts: against lme4, closed forms, and fits to changed frames."""

import json
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from dense import profile_log_likelihood, same
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nlmixed as nm
from nlmixed.core.variants import Responses, with_subjects
from nlmixed.estimation.fit import fit as fit_compiled
from nlmixed.estimation.settings import settings_of

R = json.loads((Path(__file__).parent.parent / "reference/refits.json").read_text())
load = nm.datasets.load
SLEEP, ORTHODONT = load("sleepstudy"), load("Orthodont")


@pytest.fixture(scope="module")
def sleep():
    return nm.lme("Reaction ~ Days + (Days | Subject)", SLEEP).fit(reml=False)


def test_profile_intervals_match_lme4(sleep):
    names = ["cor(Intercept, Days | Subject)", "Intercept", "Days"]
    assert_allclose(sleep.profile(names).conf_int(), R["profile_sleepstudy"], rtol=1e-3)
    data = load("Oats")
    oats = nm.lme("yield ~ nitro + (1 | Block/Variety)", data).fit(reml=False)
    ends = oats.profile().conf_int().to_numpy()[[3, 2, 4, 0, 1]].ravel()
    assert_allclose(np.delete(ends, 2), np.delete(R["profile_oats"], 2), rtol=1e-3)

    # The blocks' lower limit lies where the profile is nearly level, and lme4's spline is 0.7% off there.
    block, plot = same(data["Block"]), same(data["Block"], data["Variety"])

    def deviance(sds):
        v = ends[2] ** 2 * block + sds[0] ** 2 * plot + sds[1] ** 2 * np.eye(72)
        return 2 * (oats.llf - profile_log_likelihood(oats.model.endog, oats.model.exog, v))

    assert optimize.minimize(deviance, [15, 13]).fun == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)


def test_the_profile_of_a_normal_sample_is_its_closed_form():
    data = ORTHODONT.query("age == 8")
    y, n = data["distance"], len(data)
    profile = nm.gls("distance ~ 1", data).fit().profile()
    for alpha in (0.05, 0.2):
        cutoff, ends = stats.chi2.isf(alpha, 1), profile.conf_int(alpha)
        assert_allclose(
            ends.iloc[0] - y.mean(), np.array([-1, 1]) * y.std(ddof=0) * np.sqrt(np.expm1(cutoff / n)), rtol=3e-3
        )
        ratio = y.var() / ends.iloc[1] ** 2  # the sd is profiled on the restricted likelihood
        assert_allclose((n - 1) * (ratio - np.log(ratio) - 1), cutoff, rtol=6e-3)
    assert profile.frame.groupby("parameter")["zeta"].is_monotonic_increasing.all()
    with pytest.raises(nm.ModelError, match="alpha=0.01"):
        profile.conf_int(0.01)


def test_intervals_reach_the_ends_of_the_range():
    model = nm.lme("conc ~ age + (1 | Lot)", load("IGF"))
    fit, name = model.fit(reml=False), "sd(Intercept | Lot)"
    upper = optimize.brentq(lambda v: 2 * (fit.llf - model.fit(reml=False, hold={name: v}).llf) - 3.841459, 0.1, 1)
    assert_allclose(fit.profile(name).conf_int().loc[name], [0, upper], rtol=1e-3)
    growth = nm.lme("distance ~ age + (age | Subject)", ORTHODONT).fit()
    ends = growth.profile(["sd(Intercept | Subject)", "cor(Intercept, age | Subject)"]).conf_int()
    assert ends.iloc[0, 0] == 0 and ends.iloc[1].tolist() == [-1, 1]  # with no variance, any correlation fits


def test_a_profile_finds_its_way_back_from_an_estimate_that_has_run_off():
    curve, name = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "varConstPower.const"
    model = nm.nlme(
        curve, load("Theoph120"), random="pdDiag(lKa + lCl ~ 1)", groups="Subject", weights="varConstPower()"
    )
    fit = model.fit()
    assert fit.params[name] < 1e-4
    profile = fit.profile(name)
    assert profile.frame["zeta"].max() > 1 and profile.conf_int().iloc[0].tolist() == [0, np.inf]
    normal = nm.lme("yield ~ nitro + (1 | Block)", load("Oats"), dist="t")
    fit = normal.fit()
    lower, upper = fit.profile("dist.df").conf_int().iloc[0]
    assert upper == np.inf and 2 * (fit.llf - normal.fit(hold={"dist.df": lower}).llf) == pytest.approx(
        3.8415, abs=2e-3
    )


def test_a_held_tail_parameter_is_profiled_on_a_grid():
    model = nm.lme("distance ~ age + (1 | Subject)", ORTHODONT, dist="t(4)")
    frame = model.fit().profile("dist.df", grid=[10, 2]).frame
    assert_allclose(frame["llf"], [model.update(dist=f"t({df})").fit().llf for df in (2, 10)], atol=1e-5)
    assert frame["zeta"][0] < 0 < frame["zeta"][1]


def two_outcomes():
    data = ORTHODONT.assign(other=ORTHODONT["distance"] + np.random.default_rng(0).normal(size=108))
    data.loc[data.index[::5], "other"] = np.nan
    return data.sample(frac=1, random_state=0)


MODELS = {  # the data, the subject, the model, and how responses go back into the frame
    "transformed": (
        two_outcomes(),
        "Subject",
        lambda d: nm.lme(
            ["sqrt(distance) ~ age", "other ~ age"],
            d,
            random="pdDiag(~ 1)",
            groups="Subject",
            correlation="AR1",
            time="age",
        ),
        lambda d: d.assign(distance=(np.sqrt(d["distance"]) + d["noise"] / 10) ** 2, other=d["other"] + d["noise"]),
    ),
    "binomial": (
        load("cbpp"),
        "herd",
        lambda d: nm.glmm("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", d, family="binomial"),
        lambda d: d.assign(incidence=d["incidence"] // 2),
    ),
    "doses": (
        load("Phenobarb"),
        "Subject",
        lambda d: nm.nlme(
            "conc ~ phenoModel(Subject, time, dose, lCl, lV)",
            d,
            fixed="lCl + lV ~ 1",
            random="pdDiag(lCl + lV ~ 1)",
            groups="Subject",
            start=[-5, 0],
        ),
        lambda d: d.assign(conc=d["conc"] + d["noise"]),
    ),
    "nested": (
        load("Oats"),
        "Block",
        lambda d: nm.lme("yield ~ nitro + (1 | Block/Variety)", d, weights="varPower()"),
        lambda d: d.assign(**{"yield": d["yield"] + 5 * d["noise"]}),
    ),
    "strata": (
        ORTHODONT,
        "Subject",
        lambda d: nm.lme("distance ~ age", d, random="pdSymm(~ 1, by = Sex)", groups="Subject", dist="t(4)"),
        lambda d: d.assign(distance=d["distance"] + d["noise"]),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_changed_data_fit_as_the_same_change_to_the_frame_does(name):
    data, subject, build, with_new_response = MODELS[name]
    original = build(data).fit()
    compiled, estimate = original.model._compiled, original._estimate

    def check(variant, expected):
        for origin in [(estimate.x, None)] + [None] * (name != "strata"):
            found = fit_compiled(variant, settings_of(estimate), origin)
            assert found.llf == pytest.approx(expected.llf, abs=1e-3)
            assert_allclose(compiled.space.natural(found.x), expected.params, rtol=1e-3, atol=1e-3)

    rng, labels = np.random.default_rng(0), original.llfobs.index
    chosen = np.sort(rng.integers(len(labels), size=len(labels)))
    copies = pd.concat([data[data[subject] == labels[i]].assign(**{subject: k}) for k, i in enumerate(chosen)])
    check(with_subjects(compiled, chosen), build(copies).fit())

    changed = build(with_new_response(data.assign(noise=rng.normal(size=len(data)))))
    check(Responses(compiled)(changed._compiled.rows.values(changed._compiled.equations.y)), changed.fit())
    for kind in ("parametric", "subject"):
        assert original.bootstrap(2, kind, seed=1).replicates.nunique().max() == 2
    assert original.outlier_test(labels[1], shift="effects")["pvalue"].between(0, 1).all()
    assert original.model.fit().llf == original.llf  # the model is untouched


def test_refits_keep_the_centre_and_scale_of_the_original_design():
    data = ORTHODONT.assign(x=ORTHODONT["age"] + np.repeat(np.arange(27), 4) / 9)
    without = nm.lme("distance ~ scale(x) + (1 | Subject)", data).fit().get_influence("M01").params
    data["z"] = (data["x"] - data["x"].mean()) / data["x"].std()
    expected = nm.lme("distance ~ z + (1 | Subject)", data.query("Subject != 'M01'")).fit()
    assert_allclose(without.loc["M01"], expected.params, rtol=1e-4)


def test_influence_matches_lme4(sleep):
    found = sleep.get_influence()
    order = np.argsort(found.params.index.astype(str))[np.argsort(np.argsort(R["influence"]["subject"]))]
    assert_allclose(found.params.iloc[order, :2], R["influence"]["fixed"], rtol=1e-6)
    change = found.dfbeta.iloc[:, :2].to_numpy()
    expected = np.einsum("si,ij,sj->s", change, np.linalg.inv(sleep.cov_params().iloc[:2, :2]), change) / 2
    assert_allclose(found.cooks_distance, expected)


def test_influence_and_shifts_of_a_regression_are_those_of_statsmodels():
    import statsmodels.formula.api as smf

    data = ORTHODONT[:24]
    fit, ols = nm.gls("distance ~ age", data).fit(), smf.ols("distance ~ age", data).fit().get_influence()
    assert_allclose(fit.get_influence().cooks_distance, ols.cooks_distance[0], atol=1e-9)
    assert_allclose(fit.outlier_test()["statistic"], 24 * np.log1p(ols.resid_studentized_external**2 / 21), atol=1e-6)


def test_mean_shifts_are_likelihood_ratios_for_dummy_variables(sleep):
    is_own = SLEEP["Subject"].astype(str) == "332"
    data = SLEEP.assign(own=is_own * 1.0, day=np.where(is_own, SLEEP["Days"] + 1, 0), row=(SLEEP.index == 56) * 1.0)
    label = SLEEP["Subject"][is_own].iloc[0]
    for terms, test in {
        "own + own:Days": sleep.outlier_test(label, shift="effects"),
        "factor(day)": sleep.outlier_test([label]),
        "row": sleep.outlier_test(rows=56),
    }.items():
        wider = nm.lme(f"Reaction ~ Days + {terms} + (Days | Subject)", data).fit(reml=False)
        assert_allclose(test[["statistic", "df"]], [[2 * (wider.llf - sleep.llf), wider.k_fe - 2]], atol=1e-5)


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_the_bootstrap_of_a_balanced_mean_has_its_known_spread(kind):
    fit = nm.lme("Reaction ~ 1 + (1 | Subject)", SLEEP).fit(reml=False)
    found = fit.bootstrap(200, kind, seed=0)
    spread = SLEEP.groupby("Subject", observed=True)["Reaction"].mean().std(ddof=0) / np.sqrt(18)
    assert found.bse["Intercept"] == pytest.approx(spread, rel=3 / np.sqrt(400))
    for method in ("percentile", "basic", "normal"):
        ends = found.conf_int(0.2, method).loc["Intercept"] - fit.params["Intercept"]
        assert_allclose(ends, np.array([-1.28, 1.28]) * spread, atol=0.3 * spread)


def test_failed_refits_are_counted_and_strata_prevent_them():
    data = ORTHODONT.assign(rare=ORTHODONT["Subject"].isin(["M01"]))
    fit = nm.lme("distance ~ age + rare + (1 | Subject)", data).fit()
    with pytest.warns(nm.ConvergenceWarning, match="of 12 refits failed"):
        found = fit.bootstrap(12, "subject", seed=0)
    assert found.n_failed == 12 - len(found.replicates) > 0 and f"{found.n_failed} failed" in repr(found)
    with pytest.warns(nm.ConvergenceWarning, match="too few"):
        found.conf_int()
    assert fit.bootstrap(12, "subject", strata="rare", seed=0).n_failed == 0
    with pytest.warns(nm.ConvergenceWarning, match="1 of 2 refits"):
        assert fit.get_influence(["M01", "M02"]).cooks_distance.isna().tolist() == [True, False]


def test_a_seed_gives_the_same_numbers_on_every_backend(sleep, capsys):
    expected = sleep.bootstrap(6, seed=3, progress=True).replicates
    assert "6/6" in capsys.readouterr().err
    assert not sleep.bootstrap(6, seed=4).replicates.equals(expected)
    assert sleep.bootstrap(6, seed=3, n_jobs=2).replicates.equals(expected)
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **local
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert sleep.bootstrap(6, seed=3).replicates.equals(expected)
        assert len(cluster.scheduler.transition_log) > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.profile("Dayz"), "Did you mean 'Days'"),
        (lambda fit: fit.profile(grid=[1]), "Name the parameter"),
        (lambda fit: fit.profile("sigma", grid=[-1]), "must lie"),
        (lambda fit: fit.profile(alpha=95), "alpha"),
        (lambda fit: fit.model.fit("gts").profile(), "does not maximise"),
        (lambda fit: fit.bootstrap(1), "n_boot"),
        (lambda fit: fit.bootstrap(kind="subjects"), "Did you mean"),
        (lambda fit: fit.bootstrap(kind="subject", strata="Days"), "changes"),
        (lambda fit: fit.bootstrap(n_jobs=0), "n_jobs"),
        (lambda fit: fit.get_influence("nobody"), "nobody"),
        (lambda fit: fit.outlier_test(rows=1, shift="effects"), "single rows"),
    ],
)
def test_bad_requests_are_refused(sleep, call, message):
    with pytest.raises(nm.ModelError, match=message):
        call(sleep)


@pytest.mark.parametrize(("label", "doubt"), [("male", "differ only by case"), (".", "marks a missing value")])
def test_strata_that_look_like_a_slip_are_doubted(label, doubt):
    data = ORTHODONT.assign(Sex=ORTHODONT.Sex.astype(str).mask(ORTHODONT.Subject == "M01", label))
    fit = nm.lme("distance ~ age + (1 | Subject)", data).fit()
    with pytest.warns(nm.DataWarning, match=doubt):
        fit.bootstrap(2, "subject", strata="Sex", seed=1)
