"""R² and the intraclass correlation, from nlmixed.comparison."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from nlmixed.errors import UnsupportedError
from nlmixed.results.base import ResultsBase
from nlmixed.results.common import CommonResults

if TYPE_CHECKING:
    from nlmixed.comparison.variance_shares import Parts


class ShareMethods(CommonResults):
    @cached_property
    def _variance_parts(self) -> list[Parts]:
        raise NotImplementedError

    def _number_or_series(self, values: list[float]) -> Any:
        return values[0] if len(values) == 1 else pd.Series(values, self._compiled.spec.outcome_names)

    @property
    def rsquared_marginal(self) -> Any:
        """The share of the variance that the fixed effects explain. A Series if there are several outcomes."""
        return self._number_or_series([parts.fixed / parts.total for parts in self._variance_parts])

    @property
    def rsquared_conditional(self) -> Any:
        """The share that the fixed and random effects explain together. A Series if there are several outcomes."""
        return self._number_or_series([(parts.fixed + parts.random) / parts.total for parts in self._variance_parts])

    @property
    def icc(self) -> Any:
        """The random effects' share of the variance that the fixed effects leave. A Series for several outcomes."""
        return self._number_or_series([sum(shares.values()) for shares in self._level_shares()])

    @property
    def icc_by_level(self) -> Any:
        """Each level's part of `icc`, as a Series. Several outcomes give a frame with a column for each."""
        shares = [pd.Series(by_level, name="icc") for by_level in self._level_shares()]
        return shares[0] if len(shares) == 1 else pd.concat(shares, axis=1, keys=self._compiled.spec.outcome_names)

    def _level_shares(self) -> list[dict[str, float]]:
        if not self._compiled.design.levels or not all(parts.by_level for parts in self._variance_parts):
            raise UnsupportedError(
                "The ICC is the share of the random effects of groups, and this model has none. Under corCompSymm "
                "the correlation within a group is in `params`."
            )
        return [
            {name: variance / (parts.random + parts.residual) for name, variance in parts.by_level.items()}
            for parts in self._variance_parts
        ]


class ExplainedVariance(ResultsBase, ShareMethods):
    @cached_property
    def _variance_parts(self) -> list[Parts]:
        from nlmixed.comparison.variance_shares import variance_parts

        return variance_parts(self._compiled, self._estimate, self._x, self._inflations)
