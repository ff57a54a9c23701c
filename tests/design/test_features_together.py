"""Where two features meet, a model is the same as its plainer spelling, or else it warns or is refused."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlmixed as nm


def simulated():
    rng = np.random.default_rng(0)
    n = 144
    frame = pd.DataFrame({"a": np.arange(n) // 18, "b": np.arange(n) // 6 % 3, "g": np.arange(n) % 5})
    frame["x"] = rng.normal(size=n)
    frame["f"] = rng.choice(["p", "q"], n)
    frame["h"] = rng.choice(["u", "v"], n)
    frame["y"] = frame.x + rng.normal(size=8)[frame.a] + rng.normal(size=n)
    frame["count"] = rng.poisson(np.exp(1 + frame.y / 3)) * (rng.random(n) > 0.3)
    frame["grade"] = np.digitize(frame.y, [-1, 0, 1])
    return frame


DATA = simulated()
EVENTS = pd.DataFrame({"ID": np.arange(28) // 7, "TIME": np.arange(28) % 7})
EVENTS["AMT"] = 100 * (EVENTS.TIME == 0)
EVENTS["DV"] = (10 * np.exp(-0.2 * EVENTS.TIME + 0.1 * np.sin(np.arange(28)))).where(EVENTS.TIME > 0)


def group_counts(model):
    return model._compiled.rows.grouping.counts


def inflated(ziformula, data=DATA):
    return nm.glmm("count ~ x", data, family="poisson", random="~ 1 | a/b", ziformula=ziformula)


def decay(data=EVENTS, formula="DV ~ A / V", **options):
    return nm.nlme(formula, data, ode={"A": "-k * A"}, events=True, random="V ~ 1 | ID", **options)


@pytest.mark.parametrize(("term", "counts"), [("(1 | g)", [8, 24, 5]), ("(1 | a/b)", [8, 24]), ("(1 | a)", [8, 24])])
def test_levels_that_random_nests_stay_nested_beside_a_zero_parts_terms(term, counts):
    model = inflated(f"~ {term}")
    spelt_out = nm.glmm("count ~ x + (1 | a/b)", DATA, family="poisson", ziformula=f"~ {term}")
    assert group_counts(model) == counts
    assert model.param_names == spelt_out.param_names


def test_a_zero_parts_term_that_joins_a_nested_level_warns_only_if_its_labels_recur():
    with pytest.warns(nm.DataWarning, match="write a:b there"):
        inflated("~ (1 | b)")
    with warnings.catch_warnings(action="error"):
        inflated("~ (1 | b)", DATA.assign(b=3 * DATA.a + DATA.b))


def test_a_star_between_groups_warns():
    with pytest.warns(nm.DataWarning, match=r"a \+ b \+ a:b"):
        assert group_counts(nm.lme("y ~ x + (1 | a * b)", DATA)) == [24]


def test_a_dispersions_groups_may_not_split_a_solution():
    with pytest.raises(nm.UnsupportedError, match="split the rows of one ID"):
        decay(EVENTS.assign(OCC=EVENTS.TIME // 3), dispformula="~ (1 | ID:OCC)")
    model = decay(EVENTS.assign(site=EVENTS.ID % 2), dispformula="~ (1 | site)")
    values = dict.fromkeys(model.param_names, 0.2) | {"V": 10}
    assert_allclose(model.predict(values), 10 * np.exp(-0.2 * EVENTS.TIME[EVENTS.TIME > 0]), rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"CMT": 1 + EVENTS.TIME % 2}, r"DV\[CMT == \.\.\.\]"),
        ({"DUR": 2 * (EVENTS.TIME == 0)}, "is a bolus"),
        ({"cens": 1 * (EVENTS.TIME == 6)}, "fitted as exact"),
    ],
)
def test_columns_that_other_programs_would_read_warn(columns, message):
    with pytest.warns(nm.DataWarning, match=message):
        decay(EVENTS.assign(**columns))


def test_those_columns_pass_once_the_model_reads_them():
    data = EVENTS.assign(CMT=1 + EVENTS.TIME % 2, CENS=1 * (EVENTS.TIME == 6))
    with warnings.catch_warnings(action="error"):
        decay(data, 'Surv(DV, CENS == 0, type = "left")[CMT == 1] ~ A / V')


def test_dots_are_missing_in_arrows_text_and_keep_a_categoricals_order():
    pyarrow = pytest.importorskip("pyarrow")
    text = EVENTS.DV.map(repr).where(EVENTS.TIME > 0, ".").astype(pd.ArrowDtype(pyarrow.string()))
    size = pd.Categorical.from_codes(np.minimum(EVENTS.ID, 1).where(EVENTS.ID < 3, 2), ["small", "big", "."])
    data = EVENTS.assign(DV=text, size=size)
    model = decay(data, fixed="list(V ~ size, k ~ 1)")
    assert "V.size[T.big]" in model.param_names
    assert_allclose(model.endog, EVENTS.DV[:21].dropna())


def test_an_infinite_end_of_an_interval_is_open():
    lower = np.floor(DATA.y)
    data = DATA.assign(lo=lower.where(DATA.y > -1, -np.inf), hi=(lower + 1).where(DATA.y < 1, np.inf))
    formula = 'Surv(lo, hi, type = "interval2") ~ x + (1 | a)'
    fit = nm.lme(formula, data).fit()
    with_blanks = nm.lme(formula, data.replace([np.inf, -np.inf], np.nan))
    assert with_blanks.loglike(fit.params) == pytest.approx(fit.model.loglike(fit.params))
    file = io.BytesIO()
    fit.save(file)
    assert nm.load(file).llf == fit.llf


def test_a_column_of_limits_may_be_infinite_and_warns_where_it_is_missing():
    data = DATA.assign(limit=np.where(DATA.a < 4, -0.5, -np.inf))
    model = nm.gls("censored(y, left = limit) ~ x", data)
    spelt_out = nm.gls("censored(y, left = ifelse(a < 4, -0.5, -Inf)) ~ x", data)
    assert model.loglike([0, 1, 1.5]) == pytest.approx(spelt_out.loglike([0, 1, 1.5]))
    with pytest.warns(nm.DataWarning, match="The limit of 'y' is missing"):
        model.update(data=data.replace(-np.inf, np.nan))
    with pytest.warns(nm.DataWarning, match="The limit of 'y' is missing"):
        nm.gls(["censored(y, left = limit) ~ x", "count ~ x"], data.replace(-np.inf, np.nan), resid_cov="diagonal")


def test_a_row_that_is_no_observation_is_no_blank_under_a_limit():
    data = EVENTS.assign(EVID=EVENTS.TIME.map({0: 1, 3: 2}).fillna(0), DV=EVENTS.DV.where(EVENTS.TIME != 3))
    with warnings.catch_warnings(action="error"):
        decay(data, "censored(DV, left = 0.1) ~ A / V")


def test_a_subset_does_not_change_what_a_status_of_1_means():
    with pytest.raises(nm.DataError, match="Every value .* is censored"):
        nm.gls("Surv(y, status) ~ x", DATA.assign(status=1 + (DATA.a > 3)), subset="a < 4")


def test_least_squares_refuses_a_censored_response_and_a_written_density():
    with pytest.raises(nm.UnsupportedError, match="a censored response"):
        nm.lmList("censored(y, left = 0) ~ x | a", DATA)
    with pytest.raises(nm.UnsupportedError, match="loglik"):
        nm.nlsList("y ~ loglik(-(y - m)^2) | a", DATA, start={"m": 0})
    fit = nm.mixedlm("censored(y, left = 0) ~ x", DATA, groups="a").fit()
    with pytest.raises(nm.UnsupportedError, match="ranef_table"):
        fit.random_effects_cov  # noqa: B018
    with pytest.raises(nm.UnsupportedError, match="censored"):
        fit.model.loglike(fit.params)


@pytest.mark.filterwarnings("ignore:The columns? .* dropped as aliased")
@pytest.mark.parametrize("threshold", ["flexible", "equidistant"])
def test_a_column_that_the_thresholds_span_is_dropped(threshold):
    family = f'cumulative(threshold = "{threshold}")'
    cells = nm.glmm("grade ~ f:h + dose", DATA.assign(dose=2), family=family).fit()
    crossed = nm.glmm("grade ~ f * h", DATA, family=family).fit()
    assert cells.converged
    assert cells.llf == pytest.approx(crossed.llf)
    new = DATA[:8].assign(dose=2)
    assert_allclose(cells.predict(new), crossed.predict(new), rtol=1e-4)
    means = [fit.emmeans(["f", "h"]).summary_frame()[["estimate", "se"]] for fit in (cells, crossed)]
    assert_allclose(*means, atol=1e-4)
    with pytest.raises(nm.DataError, match="not estimable"):
        cells.predict(new.assign(dose=3))


def test_an_order_from_either_alphabet_warns_and_a_polars_enum_has_its_own():
    data = DATA.assign(pain=np.array(["None", "mild", "severe", "severe"])[DATA.grade])
    with pytest.warns(nm.DataWarning, match="alphabet"):
        nm.glmm("factor(pain) ~ x", data, family="cumulative")
    polars = pytest.importorskip("polars")
    grade = polars.Series(DATA.grade.astype(str).tolist(), dtype=polars.Enum(list("0123")))
    with warnings.catch_warnings(action="error"):
        nm.glmm("grade ~ x", polars.DataFrame({"grade": grade, "x": DATA.x.to_numpy()}), family="cumulative")


@pytest.mark.parametrize(
    ("left", "success"), [("as.factor(f)", "q"), ('factor(f, levels = c("q", "p"))', "p"), ('relevel(f, "q")', "p")]
)
def test_a_binomial_responses_second_level_is_the_success(left, success):
    assert_array_equal(nm.glmm(f"{left} ~ x", DATA, family="binomial").endog, DATA.f == success)


def test_an_offset_must_be_finite_except_in_a_zero_part():
    data = DATA.assign(n=np.where(DATA.index == 3, 0, 2))
    with pytest.raises(nm.DataError, match=r"log\(n\) is -inf in row 3"):
        nm.glmm("count ~ x + offset(log(n))", data, family="poisson")
    with pytest.raises(nm.DataError, match="is nan in row 3"):
        nm.glmm("count ~ x", data, family="poisson", ziformula="~ offset(log(n - 1))")
    assert len(nm.glmm("count ~ x", data, family="poisson", ziformula="~ offset(log(n))").endog) == len(data)


def test_a_row_whose_outcome_is_unknown_counts_as_missing():
    data = DATA.assign(kind=(DATA.g % 2).where(DATA.index > 0))
    formulas = ["y[kind == 0] ~ x", "y[kind == 1] ~ x"]
    assert "1 row dropped for missing values" in repr(nm.gls(formulas, data))
    with pytest.raises(nm.DataError, match="missing value in row 0"):
        nm.gls(formulas, data, missing="raise")


def test_resid_cov_warns_where_it_has_nothing_to_correlate():
    with pytest.warns(nm.DataWarning, match="has no effect"):
        nm.glmm(["y ~ x", "count ~ x"], DATA, family=["gaussian", "poisson"], resid_cov="general")
