"""The remedies in what a fit says, when it is compared, tested, used to predict or saved, give what was asked for."""

import io

import numpy as np
import pandas as pd
from remedy_data import BOLUS, COUNTS, DECAY, DOSED, LINE, MIXED, PANEL, QUASI, SERIAL, SLOPES, edited
from remedy_tools import case, check, glmm, keywords, lme, spelt_for_fit, table, way

import nlmixed as nm

ML = {"reml": False}
NEW = pd.DataFrame({"id": [0, 1], "x": [0.0, 1.0], "t": [6, 6], "Sex": ["Female", "Male"]})
STRANGERS = NEW.assign(id=[98, 99])
GAPS = edited(PANEL, [3], t=np.nan)
TWO_TERMS = "count ~ x + t + (1 | id)"


def asked(call, question):
    return call.but(then=question)


def compared(small, large, **changes):
    return nm.anova(small.but(**changes)(), large.but(**changes)())


def pvalue(small, large, **changes):
    return float(compared(small, large, **changes).pvalue.iloc[-1])


def both_by_each(small, large):
    return [way(lambda m, k=k: pvalue(small, large, fit={"method": m[k]})) for k in (1, 2)]


def refits(question):
    return [way(fit={"method": rf"\{k}"}, then=question) for k in (1, 2)]


def profiled(fit):
    return fit.profile("x").conf_int()


def by_subject(fit):
    return fit.bootstrap(5, kind="subject", seed=1).replicates


WIDER = MIXED.but(formula="y ~ x + t")


@table(
    case(
        lambda: nm.anova(MIXED().model, SLOPES().model),
        r"as in anova\(small\.fit\(\), large\.fit\(\)\)",
        way(lambda m: pvalue(MIXED, SLOPES)),
    ),
    case(
        lambda: compared(MIXED, WIDER),
        r"Refit all with (reml=\w+), or test the effects with f_test",
        way(lambda m: pvalue(MIXED, WIDER, **spelt_for_fit(m))),
        way(lambda m: float(WIDER().f_test("t = 0").pvalue)),
    ),
    case(
        lambda: compared(MIXED.but(fit=ML), SLOPES),
        r"a full one\. Refit all with (reml=\w+)",
        way(lambda m: pvalue(MIXED, SLOPES, **spelt_for_fit(m))),
    ),
    case(
        lambda: compared(MIXED, WIDER, data=GAPS, fit=ML),
        "Drop the rows in which any model's column is missing, and refit",
        way(lambda m: pvalue(MIXED, WIDER, data=GAPS.dropna(), fit=ML)),
    ),
    case(
        lambda: compared(MIXED.but(formula="exp(y / 5) ~ x"), SLOPES),
        "with the same transformation of the response",
        way(lambda m: pvalue(MIXED, SLOPES)),
    ),
    case(
        lambda: compared(COUNTS, COUNTS.but(formula=TWO_TERMS), fit={"method": "pql"}),
        r"Refit with method='(\w+)' or '(\w+)'",
        *both_by_each(COUNTS, COUNTS.but(formula=TWO_TERMS)),
    ),
    case(
        lambda: compared(QUASI, QUASI.but(formula=TWO_TERMS)),
        r"No method has one, as .* Test the larger fit's fixed effects with f_test",
        way(lambda m: float(QUASI.but(formula=TWO_TERMS)().f_test("t = 0").pvalue)),
    ),
    case(
        lambda: compared(COUNTS.but(fit={"method": "agq"}), COUNTS.but(formula=TWO_TERMS)),
        "Fit all the models by one method",
        way(lambda m: pvalue(COUNTS, COUNTS.but(formula=TWO_TERMS), fit={"method": "agq"})),
    ),
    case(
        asked(COUNTS.but(fit={"method": "pql"}), profiled),
        r"compares maximised .* Refit with method='(\w+)' or '(\w+)'",
        *refits(profiled),
    ),
    case(
        asked(QUASI, profiled),
        r"No method has one, as .* Use conf_int\(\) or bootstrap\(kind='subject'\)",
        way(then=lambda fit: fit.conf_int()),
        way(then=by_subject),
    ),
    case(
        asked(QUASI, lambda fit: fit.outlier_test([0], shift="effects")),
        r"No method has one, as .* Use outliers\(\) or get_influence\(\)",
        way(then=lambda fit: fit.outliers()),
        way(then=lambda fit: fit.get_influence([0]).summary_frame()),
    ),
    case(
        asked(COUNTS, lambda fit: fit.anova(df="satterthwaite")),
        r"Use profile\(\) or bootstrap\(\)",
        way(then=profiled),
        way(then=lambda fit: fit.bootstrap(5, seed=1).replicates),
    ),
    case(
        asked(QUASI, lambda fit: fit.anova(df="satterthwaite")),
        r"a family or censoring\. Use bootstrap\(kind='subject'\)",
        way(then=by_subject),
    ),
    *(
        case(
            asked(call, lambda fit: fit.anova(df="kenward-roger")),
            r"normal errors and effects\. Use '(\w+)'",
            way(lambda m, call=call: call().anova(df=m[1])),
        )
        for call in (DECAY, MIXED.but(dist="t(4)", fit={"cov_type": "expected"}))
    ),
    case(
        asked(MIXED.but(dist="t(4)"), lambda fit: fit.anova(df="kenward-roger")),
        r"normal errors and effects\. Use '(\w+)'",
        way(lambda m: MIXED.but(dist="t(4)")().anova(df=m[1])),
    ),
    case(
        asked(MIXED.but(fit=ML), lambda fit: fit.anova(df="kenward-roger")),
        r"Refit with (reml=\w+), or use '(\w+)'",
        way(spelt_for_fit),
        way(lambda m: MIXED.but(fit=ML)().anova(df=m[2])),
    ),
    case(
        asked(MIXED.but(fit={"cov_type": "sandwich"}), lambda fit: fit.anova(df="satterthwaite")),
        r"needs cov_type='(\w+)' or '(\w+)', not the sandwich",
        way(fit={"cov_type": r"\1"}),
        way(fit={"cov_type": r"\2"}),
    ),
    case(
        asked(MIXED.but(fit={"cov_type": "sandwich"}), lambda fit: fit.anova(df="kenward-roger")),
        r"needs (cov_type='\w+'), not 'sandwich'",
        way(spelt_for_fit),
    ),
    case(
        asked(MIXED.but(fit={"cov_type": "observed"}), lambda fit: fit.anova(df="kenward-roger")),
        r"needs (cov_type='\w+'), not 'observed'",
        way(spelt_for_fit),
    ),
    case(
        asked(MIXED, lambda fit: fit.t_test("X = 0")),
        r"is not a parameter\. Did you mean '(\w+)'",
        way(lambda m: MIXED().t_test(f"{m[1]} = 0").summary_frame()),
    ),
    case(
        asked(MIXED, lambda fit: fit.t_test("exp(x) = 1")),
        "Use delta_method",
        way(then=lambda fit: fit.delta_method("exp(x)")),
    ),
    case(
        asked(MIXED, lambda fit: fit.delta_method(3)),
        r"must be text, such as '(.*?)'",
        way(lambda m: MIXED().delta_method(m[1])),
    ),
    case(
        asked(MIXED, lambda fit: fit.t_test("sd(Intercept | id) = 0")),
        "Compare fits with and without the term by nlmixed.anova",
        way(lambda m: pvalue(LINE, MIXED)),
    ),
    case(
        asked(MIXED, lambda fit: fit.t_test_pairwise("x")),
        r"of a factor\. Use t_test",
        way(then=lambda fit: fit.t_test("x = 0").summary_frame()),
    ),
    case(
        asked(MIXED.but(formula="y ~ arm"), lambda fit: fit.t_test_pairwise("arm", method="nil")),
        r"adjustment 'nil' is not known\. Choose from ('.*')",
        way(
            lambda m: [
                MIXED.but(formula="y ~ arm")().t_test_pairwise("arm", method=name).result_frame
                for name in m[1].replace("'", "").split(", ")
            ]
        ),
    ),
    case(
        asked(QUASI, lambda fit: fit.bootstrap(5)),
        r"no parametric bootstrap, .* Use bootstrap\((.*)\)",
        way(lambda m: QUASI().bootstrap(5, seed=1, **keywords(m[1])).replicates),
    ),
    case(asked(QUASI, lambda fit: fit.simulate()), "Resample subjects instead", way(then=by_subject)),
    case(
        asked(MIXED, lambda fit: fit.bootstrap(5, strata="Sex")),
        r"`strata` is for (kind='\w+')",
        way(lambda m: MIXED().bootstrap(5, strata="Sex", seed=1, **keywords(m[1])).replicates),
    ),
    case(
        asked(MIXED, lambda fit: fit.bootstrap(5, "subject", strata="sex")),
        r"is not a column\. Did you mean '(\w+)'",
        way(lambda m: MIXED().bootstrap(5, "subject", strata=m[1], seed=1).replicates),
    ),
    case(asked(MIXED, lambda fit: fit.profile("x", grid=[1, 2]).conf_int()), "Leave `grid` out", way(then=profiled)),
    case(
        asked(MIXED, lambda fit: fit.profile("x").conf_int(1e-6)),
        r"Call profile\((alpha=.*)\)",
        way(lambda m: MIXED().profile("x", **keywords(m[1])).conf_int(1e-6)),
    ),
    case(
        asked(MIXED.but(fit={"hold": {"x": 1}}), profiled),
        "Estimate it, or give a `grid`",
        way(fit={}),
        way(then=lambda fit: fit.profile("x", grid=[1, 2])),
    ),
    case(
        asked(QUASI, lambda fit: fit.marginal_likelihood()),
        "Fit the binomial, Poisson or negative binomial family without those",
        way(family="poisson"),
    ),
    case(
        asked(COUNTS, lambda fit: fit.marginal_likelihood("laplace", n_points=5)),
        r"belongs to (method='\w+'), .* Leave it out",
        way(lambda m: COUNTS().marginal_likelihood(n_points=5, **keywords(m[1]))),
        way(then=lambda fit: fit.marginal_likelihood("laplace")),
    ),
    case(
        asked(COUNTS, lambda fit: fit.outlier_test([0])),
        r"no errors to shift\. Use (shift='\w+')",
        way(lambda m: COUNTS().outlier_test([0], **keywords(m[1]))),
    ),
    case(
        asked(SERIAL, lambda fit: fit.outlier_test([0], shift="effects")),
        r"no random effects to shift\. Use (shift='\w+')",
        way(lambda m: SERIAL().outlier_test([0], **keywords(m[1]))),
    ),
    case(
        asked(glmm("count ~ x", PANEL, family="poisson"), lambda fit: fit.outlier_test([0])),
        r"neither errors nor effects to shift\. Use get_influence\(\), or look at resid_deviance",
        way(then=lambda fit: fit.get_influence([0]).summary_frame()),
        way(then=lambda fit: fit.resid_deviance),
    ),
    case(
        asked(MIXED.but(data=PANEL.set_axis(PANEL.t.to_numpy())), lambda fit: fit.outlier_test(rows=[1])),
        r"Use reset_index\(\) first",
        way(data=PANEL.set_axis(PANEL.t.to_numpy()).reset_index()),
    ),
    case(
        asked(MIXED.but(dist="t(2)"), lambda fit: fit.marginal_cov(0)),
        r"Use (scale_matrix=\w+)",
        way(lambda m: MIXED.but(dist="t(2)")().marginal_cov(0, **keywords(m[1]))),
    ),
    case(
        asked(LINE, lambda fit: fit.ranef()), r"Its coefficients are in `(\w+)`", way(lambda m: getattr(LINE(), m[1]))
    ),
)
def test_inference(call, pattern, remedy):
    check(call, pattern, remedy)


def population():
    return MIXED().fe_params @ np.array([[1, 1], NEW.x])


def reloaded(fit, **options):
    fit.save(file := io.BytesIO())
    file.seek(0)
    return nm.load(file, **options)


def cube(values):
    return values**3


OWN_FUNCTION = LINE.but(formula="y ~ cube(x)", env={"cube": cube})
HEAVY = DECAY.but(random="b ~ 1 | id", dist="t(4)")
UNTIMED = MIXED.but(correlation="corAR1()")
WORKING = COUNTS.but(correlation="corAR1(form = ~ t | id)")
LATER = pd.DataFrame({"ID": 0, "TIME": [12.0, 24, 26], "AMT": [100.0, 100, 0]})
TRIALS = glmm("cbind(hits, n - hits) ~ x + (1 | id)", PANEL, family="binomial")


@table(
    case(
        asked(MIXED, lambda fit: fit.predict(STRANGERS)),
        r"Choose (unseen='\w+') to give a new group random effects of 0, or (unseen='\w+') to leave it blank",
        way(lambda m: MIXED().predict(STRANGERS, **keywords(m[1])), same=population),
        way(lambda m: MIXED().predict(STRANGERS, **keywords(m[2])).isna(), same=lambda: 1),
    ),
    case(
        asked(MIXED, lambda fit: fit.predict(NEW[["x"]])),
        r"give (level=\d)\. For a group's own, add the column",
        way(lambda m: MIXED().predict(NEW[["x"]], **keywords(m[1])), same=population),
        way(then=lambda fit: fit.predict(NEW)),
    ),
    case(
        asked(MIXED, lambda fit: fit.predict(NEW.assign(x=np.nan))),
        "Fill them in",
        way(then=lambda fit: fit.predict(NEW)),
    ),
    case(
        asked(MIXED, lambda fit: fit.predict(NEW, level=1, marginal=True)),
        "Leave `level` and `which` out",
        way(then=lambda fit: fit.predict(NEW, marginal=True), same=population),
    ),
    case(
        asked(MIXED, lambda fit: fit.predict(NEW, exog=NEW)),
        r"another name for `new`\. Give one of them",
        way(then=lambda fit: fit.predict(exog=NEW)),
    ),
    case(
        asked(MIXED, lambda fit: fit.model.predict(fit.params, NEW)),
        "use the `predict` of a fit",
        way(then=lambda fit: fit.predict(NEW)),
    ),
    case(
        asked(MIXED.but(formula='y ~ I(Sex == "Male")'), lambda fit: fit.predict(NEW.assign(Sex="male"))),
        r"clean the column, as with (\..*\))\.",
        way(
            lambda m: MIXED.but(formula='y ~ I(Sex == "Male")')().predict(
                NEW.assign(Sex=eval(f"column{m[1]}", {"column": pd.Series(["male"] * 2)}))
            ),
        ),
    ),
    case(
        asked(HEAVY, lambda fit: fit.predict(NEW, marginal=True)),
        r"Use (level=0), or the median of `simulate`",
        way(lambda m: HEAVY().predict(NEW, **keywords(m[1]))),
        way(then=lambda fit: fit.simulate(50, NEW, seed=1).median(axis=1)),
    ),
    case(
        asked(MIXED, lambda fit: fit.impute()),
        "Add such rows, or use `forecast`",
        way(data=edited(PANEL, [3], y=np.nan)),
        way(then=lambda fit: fit.forecast(NEW).summary_frame()),
    ),
    case(
        asked(MIXED, lambda fit: fit.forecast(NEW, NEW.assign(y=np.nan))),
        r"With no history, use get_prediction\(new, (level=0)\)",
        way(lambda m: MIXED().get_prediction(NEW, **keywords(m[1])).predicted_mean, same=population),
    ),
    case(
        asked(COUNTS, lambda fit: fit.forecast(NEW, edited(PANEL, [0], count=-1))),
        "Correct it, or set it to NaN",
        way(then=lambda fit: fit.forecast(NEW, edited(PANEL, [0], count=np.nan)).summary_frame()),
    ),
    case(
        asked(BOLUS, lambda fit: fit.forecast(LATER, DOSED)),
        "Keep only later doses in the new data",
        way(then=lambda fit: fit.forecast(LATER[1:], DOSED).summary_frame().tail(1)),
    ),
    case(
        asked(WORKING, lambda fit: fit.forecast(NEW)),
        r"gives no forecast\. Use `predict`",
        way(then=lambda fit: fit.predict(NEW)),
    ),
    case(
        asked(UNTIMED.but(data=edited(PANEL, [3], y=np.nan)), lambda fit: fit.impute()),
        "Refit with time= naming a column",
        way(time="t"),
    ),
    case(
        asked(TRIALS, lambda fit: fit.simulate(1, NEW, seed=1)),
        r"Add the columns in cbind\(\)",
        way(then=lambda fit: fit.simulate(1, NEW.assign(n=10, hits=0), seed=1)),
    ),
    case(
        asked(COUNTS, lambda fit: fit.get_prediction(NEW, n_draws=100).summary_frame(alpha=0.01)),
        r"needs n_draws of at least ([\d,]+)",
        way(lambda m: COUNTS().get_prediction(NEW, n_draws=int(m[1].replace(",", ""))).summary_frame(alpha=0.01)),
    ),
    case(
        asked(OWN_FUNCTION, reloaded),
        r"Pass it again: load\(path, env=\{'(\w+)'",
        way(lambda m: reloaded(OWN_FUNCTION(), env={m[1]: cube}), same=OWN_FUNCTION),
    ),
    case(
        asked(OWN_FUNCTION, lambda fit: reloaded(fit, env={"cube": np.square})),
        "Pass in `env` the same functions",
        way(then=lambda fit: reloaded(fit, env={"cube": cube}), same=OWN_FUNCTION),
    ),
    case(
        asked(MIXED, lambda fit: fit.load("fit")),
        r"Read a saved fit with nlmixed\.load",
        way(then=reloaded, same=MIXED),
    ),
    case(asked(MIXED, lambda fit: fit.remove_data()), r"export tidy\(\)", way(then=lambda fit: fit.tidy())),
    case(
        asked(MIXED, lambda fit: fit.initialize(fit.model, fit.params)),
        r"Use model\.fit\(hold=\.\.\.\)",
        way(then=lambda fit: fit.model.fit(hold=fit.params.to_dict())),
    ),
    case(
        asked(lme("y ~ x + (1 | id)", PANEL), lambda fit: fit.summary().add_table_params(fit)),
        r"Use add_extra_txt, or build one from tidy\(\)",
        way(then=lambda fit: fit.tidy()),
    ),
)
def test_prediction_and_saving(call, pattern, remedy):
    check(call, pattern, remedy)
