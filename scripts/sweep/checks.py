"""What a user does with a fit. Each step raises if its result is wrong."""

import io
import re

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sweep_cases import ENV

import nlmixed as nm
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Gaussian


def _finite(values):
    assert np.isfinite(np.asarray(values, dtype=float)).all(), "not finite"


def _first_outcome(fit):
    return fit.model._compiled.spec.outcomes[0]


def _finite_predictions(fit, frame):
    """A written-out likelihood has no mean, so its outcome's columns are NaN."""
    if isinstance(_first_outcome(fit).family, WrittenOut):
        frame = frame["y2"]
    _finite(frame)


def _visits(fit):
    """The rows of three subjects, without doses."""
    data = fit.model.data.frame
    return data[(data.id < 3) & (data.dose.isna() if "dose" in data else True)]


def summary(fit):
    table = fit.summary()
    for text in (table.as_text(), table.as_html(), table.as_latex()):
        assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE), "prints NaN"


def predict(fit):
    new = _visits(fit)
    fitted = fit.fittedvalues
    _finite_predictions(fit, fit.predict(new, level=0))
    shared = new.index.intersection(fitted.index)
    expected = fitted.loc[shared].to_numpy()
    found = fit.predict(new).loc[shared].to_numpy()
    assert_allclose(
        found[~np.isnan(expected)], expected[~np.isnan(expected)], rtol=1e-6 if is_ml(fit) else 0.1, atol=0.01
    )


def get_prediction(fit):
    for level in (0, None):
        prediction = fit.get_prediction(_visits(fit), level, n_draws=512)
        _finite_predictions(fit, prediction.summary_frame())
        assert not np.any(np.asarray(prediction.se_mean) < 0)


def simulate(fit):
    _finite(fit.simulate(2, new=_visits(fit), seed=1))


def _residuals(kind):
    def step(fit):
        residuals = fit.residuals(kind)
        first = _first_outcome(fit)
        is_lifetime = first.censoring and not isinstance(first.family, Gaussian)
        has_none = isinstance(first.family, WrittenOut) or is_lifetime and kind != "quantile"
        expected = fit.model.data.frame.y2.count() if has_none else fit.nobs
        assert np.isfinite(np.asarray(residuals)).sum() == expected

    step.__name__ = f"{kind} residuals"
    return step


def forecast(fit):
    _finite_predictions(fit, fit.forecast(_visits(fit), n_draws=512).summary_frame())


def impute(fit):
    """A row has values only in the outcomes that it lacks."""
    try:
        frame = fit.impute().summary_frame()
    except nm.DataError as error:
        assert "nothing to impute" in str(error)
    else:
        assert np.isfinite(frame.select_dtypes(float)).any(axis=1).all(), "not finite"


def ranef(fit):
    if len(fit.cov_re):
        _finite(fit.ranef(1))
        if is_ml(fit):
            _finite(fit.ranef_table(1).select_dtypes(float))
            _finite(fit.outliers())


def likelihood(fit):
    if np.isfinite(fit.llf):
        assert_allclose(np.sum(fit.llfobs), fit.llf, atol=1e-5)
    found = fit.marginal_likelihood("laplace").llf
    _finite(found)
    if fit.likelihood in ("exact", "Laplace") and not fit.reml:
        assert_allclose(found, fit.llf, atol=1e-3)


def _cov_type(name):
    def step(fit):
        other = fit.with_inference(name)
        summary(other)
        ratio = (other.bse_fe / fit.bse_fe).dropna()
        assert len(ratio) == (fit.bse_fe > 0).sum(), "no standard errors"
        assert ratio.between(0.45, 2.2).all(), f"standard errors differ by {ratio.round(2).tolist()}"

    step.__name__ = name
    return step


def save(fit):
    file = io.BytesIO()
    fit.save(file)
    loaded = nm.load(io.BytesIO(file.getvalue()), env=ENV)
    for name in ("params", "bse", "fittedvalues"):
        assert_array_equal(getattr(loaded, name), getattr(fit, name))
    assert str(loaded.summary()) == str(fit.summary())


def plot(name, **options):
    def step(fit):
        if name == "plot_ranef" and fit.model._compiled.is_crossed:
            fit.plot_ranef(level="id")
        elif len(fit.cov_re) or name != "plot_ranef":
            getattr(fit, name)(**options)
        plt.close("all")

    step.__name__ = name
    return step


def is_ml(fit):
    return hasattr(fit, "llf")


STEPS = [summary, predict, get_prediction, simulate, forecast, impute, ranef, likelihood, save]
STEPS += map(_residuals, ("response", "pearson", "normalized", "deviance", "quantile"))
STEPS += map(_cov_type, ("expected", "observed", "sandwich"))
PLOTS = [plot("plot_fits", subjects=[0, 1], band="confidence"), plot("plot_vpc", n_sim=40)]
PLOTS += map(plot, ("plot_residuals", "plot_ranef", "plot_acf", "plot_variogram", "plot_outliers", "plot_history"))
POSTERIOR_STEPS = [summary, predict, get_prediction, simulate, forecast, ranef, save, _residuals("quantile")]
POSTERIOR_PLOTS = [plot("plot_trace"), plot("plot_density")]
