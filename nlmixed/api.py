"""The five functions that build a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from nlmixed.model import Formula, NonlinearMixedLM

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "data": """data : DataFrame
    A pandas, polars or Arrow frame, with its rows in any order.""",
    "fixed": """fixed : str or list of str, optional
    A linear formula for each of the curve's parameters: ``"a + b ~ 1"``, ``"list(a ~ Sex, b ~ 1)"``
    or a list. By default the names that are not columns are the parameters, each with one value.""",
    "params": """params : str or list of str, optional
    A linear formula for each of the curve's parameters: ``"a + b ~ 1"``, ``"list(a ~ Sex, b ~ 1)"``
    or a list. By default the names that are not columns are the parameters, each with one value.""",
    "random": """random : str, Covariance, list or dict, optional
    The random effects and the pattern of their covariance: ``"a + b ~ 1 | id"`` or
    ``"pdDiag(a + b ~ 1)"`` for a curve, and ``"~ x | Block/Plot"`` for a linear model. A dict, or
    ``"list(Dog = ~ day, Side = ~ 1)"``, gives nested levels from the outermost in.""",
    "groups": """groups : str, optional
    The grouping column, where no formula names it. ``"a/b"`` nests b in a.""",
    "ode": """ode : dict, optional
    Differential equations for the curve to read: each state's derivative in the column `time`, as
    ``{"central": "-Cl / V * central"}``. Each innermost group, or with `events` each subject, has one solution.
initial : dict, optional
    Expressions for some states at time 0, or with `events` at a subject's first row. The others start at 0.
events : bool or dict, optional
    Read NONMEM's columns ID, AMT, EVID, MDV, CMT, RATE, II, ADDL and SS, in any letter case. A dict
    renames or ignores some, as ``{"amt": "dose", "cmt": None}``.
lag, bioavailability, duration, rate : dict, optional
    Expressions for the doses into some states. The last two are for RATE = -2 and RATE = -1.
solver : dict, optional
    ``rtol`` (1e-8), ``atol`` (1e-10) and ``max_steps`` (5,000 from one row or dose to the next).""",
    "errors": """correlation : str or Correlation, optional
    Of the errors within a group: ``"UNC"`` (none), ``"AR1"`` (in continuous time), ``"DEC"``,
    ``"CS"``, or one of nlme's, such as ``"corARMA(p = 1, q = 1)"``.
time : str, optional
    The column that `correlation` runs over, unless its `form` names one.
weights : str, Variance, list or dict, optional
    One of nlme's variance functions, such as ``"varPower()"``. With a family it may instead name a
    column of prior weights, or of numbers of trials. A list or dict gives one for each outcome.
sigma : float, optional
    Holds the residual standard deviation at this value.
resid_cov : {"general", "diagonal"}, optional
    Whether the errors of several outcomes at one visit are correlated. By default they are.
relmat : dict, optional
    Known relationship matrices by group, as in ``{"animal": A}``. Each is a DataFrame with the groups'
    labels as its index and its columns.
dist : str or Distribution, optional
    ``"normal"``, ``"t"``, ``"slash"`` or ``"contaminated"``, with one weight for a subject's errors
    and random effects together. ``"t(4)"`` holds the tail parameter, and ``"t"`` estimates it.
    ``"skew-normal"``, ``"skew-t"`` and ``"skew-slash"`` also skew a subject's random effects.
resid_dist, re_dist : str or Distribution, optional
    The same, with separate weights for the errors and for the random effects. Only `re_dist` can be skewed.
family : str, Family, list or dict, optional
    ``"poisson"``, ``'binomial(link = "probit")'`` and so on, or a statsmodels family. The formula
    then gives the predictor, on the scale of the link. A list or dict gives one for each outcome.
ziformula, dispformula : str, list or dict, optional
    Linear formulas, as in ``"~ x + (1 | g)"``, for the log odds of an extra 0 and for the log of the
    family's dispersion. With a truncated family the zero part is a hurdle.
start : dict, list or results, optional
    Values by parameter or coefficient name, a flat list of all fixed effects in order, or an
    earlier fit. Covariate effects start at 0, and other values that are left out are searched for.
bounds : dict, optional
    ``(lower, upper)`` by fixed effect, with None for an open end, as ``{"ED50": (0, None)}``. A
    curve's parameter that has a coefficient for each level of a factor is bounded in each.
define : dict, optional
    Named expressions for the formulas to use, as ``{"Cl": "exp(lCl)"}``.
env : dict, optional
    Constants, functions and structure classes for the formulas to use, by name.
subset : str, optional
    A condition that picks the rows to use, as ``"age > 8"``.
missing : {"drop", "raise"}, optional
    What to do with a row that lacks a value that the model needs. The default drops it.
aliased : {"drop", "raise"}, optional
    What to do with a fixed effect whose column is a combination of earlier ones, as an empty cell's
    is. The default drops it with a note, as lme4 does.""",
}
_RETURNS = """
Returns
-------
NonlinearMixedLM
    Call its `fit` or `sample`."""


def _documented(*names: str) -> Callable[[F], F]:
    """Puts the shared descriptions in place of a docstring's {options}."""

    def fill(function: F) -> F:
        lines = [line for name in names for line in _OPTIONS[name].splitlines()] + _RETURNS.splitlines()
        before, mark, after = (function.__doc__ or "").partition("{options}")
        indent = before.rpartition("\n")[2]
        function.__doc__ = before + f"\n{indent}".join(lines) + after if mark else None
        return function

    return fill


@_documented("data", "fixed", "random", "groups", "errors", "ode")
def nlme(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A nonlinear mixed-effects model.

    Parameters
    ----------
    formula : str or list of str
        The response and its curve, in R's syntax. A list has one for each outcome.
    {options}

    Examples
    --------
    >>> import nlmixed as nm
    >>> orange = nm.datasets.load("Orange")
    >>> res = nm.nlme("circumference ~ SSlogis(age, Asym, xmid, scal)", orange, random="Asym ~ 1 | Tree").fit()
    """
    return NonlinearMixedLM(formula, data, "nlme", **options)


@_documented("data", "random", "groups", "errors")
def lme(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A linear mixed-effects model.

    Parameters
    ----------
    formula : str or list of str
        A linear formula, which may hold lme4's terms such as ``(1 + x | id)``. A list has one for
        each outcome.
    {options}

    Examples
    --------
    >>> import nlmixed as nm
    >>> res = nm.lme("distance ~ age * Sex", nm.datasets.load("Orthodont"), random="~ age | Subject").fit()
    """
    return NonlinearMixedLM(formula, data, "lme", **options)


@_documented("data", "random", "groups", "errors")
def glmm(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A generalized linear mixed model. It needs a `family`.

    Parameters
    ----------
    formula : str or list of str
        A linear formula, which may hold lme4's terms such as ``(1 | id)``, an ``offset(...)``, and
        ``cbind(successes, failures)`` as its response. A list has one for each outcome.
    {options}

    Examples
    --------
    >>> import nlmixed as nm
    >>> res = nm.glmm("y ~ lbase * trt + (1 | subject)", nm.datasets.load("epil"), family="poisson").fit()
    """
    return NonlinearMixedLM(formula, data, "glmm", **options)


@_documented("data", "params", "groups", "errors", "ode")
def gnls(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A nonlinear model with correlated or unequal errors, and no random effects.

    Parameters
    ----------
    formula : str or list of str
        The response and its curve, in R's syntax. A list has one for each outcome.
    {options}

    Examples
    --------
    >>> import nlmixed as nm
    >>> soybean = nm.datasets.load("Soybean")
    >>> res = nm.gnls("weight ~ SSlogis(Time, Asym, xmid, scal)", soybean, weights="varPower()").fit()
    """
    return NonlinearMixedLM(formula, data, "gnls", **options)


@_documented("data", "groups", "errors")
def gls(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A linear model with correlated or unequal errors, and no random effects.

    Parameters
    ----------
    formula : str or list of str
        A linear formula. A list has one for each outcome.
    {options}

    Examples
    --------
    >>> import nlmixed as nm
    >>> ovary = nm.datasets.load("Ovary")
    >>> res = nm.gls("follicles ~ sin(2 * pi * Time)", ovary, correlation="corAR1(form = ~ 1 | Mare)").fit()
    """
    return NonlinearMixedLM(formula, data, "gls", **options)
