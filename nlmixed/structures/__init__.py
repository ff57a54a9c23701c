"""Covariance patterns, correlation structures, variance functions, tails and families, as objects.

Each is what nlme's spelling of it is parsed into: ``CorAR1(form="~ 1 | id")`` is ``"corAR1(form = ~ 1 | id)"``.
To write your own, derive from `Correlation` or `Variance`.
"""

from nlmixed.structures.correlation import (
    CorAR1,
    CorARMA,
    CorCAR1,
    CorCompSymm,
    CorDEC,
    CorExp,
    CorGaus,
    CorLin,
    CorRatio,
    Correlation,
    CorSpher,
    CorSymm,
)
from nlmixed.structures.covariance import Covariance, PdBlocked, PdCompSymm, PdDiag, PdIdent, PdSymm
from nlmixed.structures.family import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Quasibinomial,
    Quasipoisson,
)
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.tails import Contaminated, Distribution, Normal, SkewNormal, SkewSlash, SkewT, Slash, StudentT
from nlmixed.structures.variance import (
    VarComb,
    VarConstPower,
    VarConstProp,
    VarExp,
    VarFixed,
    Variance,
    VarIdent,
    VarPower,
)

__all__ = [
    "Binomial",
    "Contaminated",
    "CorAR1",
    "CorARMA",
    "CorCAR1",
    "CorCompSymm",
    "CorDEC",
    "CorExp",
    "CorGaus",
    "CorLin",
    "CorRatio",
    "CorSpher",
    "CorSymm",
    "Correlation",
    "Covariance",
    "Distribution",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Normal",
    "Parameter",
    "PdBlocked",
    "PdCompSymm",
    "PdDiag",
    "PdIdent",
    "PdSymm",
    "Poisson",
    "Quasibinomial",
    "Quasipoisson",
    "SkewNormal",
    "SkewSlash",
    "SkewT",
    "Slash",
    "StudentT",
    "VarComb",
    "VarConstPower",
    "VarConstProp",
    "VarExp",
    "VarFixed",
    "VarIdent",
    "VarPower",
    "Variance",
]
