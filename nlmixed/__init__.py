"""Linear, nonlinear and generalized mixed-effects models in statsmodels' style."""

from nlmixed import datasets, priors, structures
from nlmixed._version import __version__
from nlmixed.api import glmm, gls, gnls, lme, nlme
from nlmixed.bayes.posterior import Posterior
from nlmixed.comparison.anova import anova
from nlmixed.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileError,
    FormulaError,
    ModelError,
    SeparationWarning,
    UnsupportedError,
)
from nlmixed.loading import load
from nlmixed.model import NonlinearMixedLM
from nlmixed.results.results import NonlinearMixedLMResults
from nlmixed.separate_fits import lmList, nlsList

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileError",
    "FormulaError",
    "ModelError",
    "NonlinearMixedLM",
    "NonlinearMixedLMResults",
    "Posterior",
    "SeparationWarning",
    "UnsupportedError",
    "__version__",
    "anova",
    "datasets",
    "glmm",
    "gls",
    "gnls",
    "lmList",
    "lme",
    "load",
    "nlme",
    "nlsList",
    "priors",
    "structures",
]
