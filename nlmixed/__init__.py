"""Linear, nonlinear and generalized mixed-effects models in statsmodels' style."""

from nlmixed import datasets
from nlmixed._version import __version__
from nlmixed.api import glmm, gls, gnls, lme, nlme
from nlmixed.model import NonlinearMixedLM

__all__ = ["NonlinearMixedLM", "__version__", "datasets", "glmm", "gls", "gnls", "lme", "nlme"]
