"""The results class, joined from its parts."""

from __future__ import annotations

from typing import Any

from nlmixed.estimation.estimate import Estimate
from nlmixed.results.base import ResultsBase
from nlmixed.results.marginal import MarginalResults
from nlmixed.results.plotting import Plots
from nlmixed.results.refits import Refits
from nlmixed.results.saving import SavedResults
from nlmixed.results.summary import SummaryResults
from nlmixed.results.tables import TableResults
from nlmixed.results.term_tests import TermResults
from nlmixed.results.wrapper import NonlinearMixedLMResultsWrapper


class NonlinearMixedLMResults(
    Plots,
    SummaryResults,
    TermResults,
    TableResults,
    SavedResults,
    Refits,
    MarginalResults,
    ResultsBase,
):
    """What `NonlinearMixedLM.fit` returns: a statsmodels results object, labelled with pandas.

    `params` has the fixed effects first and then the variance parameters in natural units. `summary()` shows the
    whole fit.
    """


def wrapped_results(model: Any, estimate: Estimate, cov_type: str | None = None, df: str | None = None) -> Any:
    return NonlinearMixedLMResultsWrapper(NonlinearMixedLMResults(model, estimate, cov_type, df))
