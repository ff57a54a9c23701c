"""Fitted values and predictions."""

from __future__ import annotations

from typing import Any

from nlmixed.errors import require_choice
from nlmixed.prediction.targets import fitted_target, new_target, read_level
from nlmixed.results.effects import RandomEffects
from nlmixed.results.labelling import by_row


class Predictions(RandomEffects):
    @property
    def fittedvalues(self) -> Any:
        """The mean of each row used, given all its random effects. With several outcomes, a column for each."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        model = self._compiled
        values = model.rows.evaluate([model.equations.y - model.equations.mean()], self._estimate.x, self._b)[0]
        return by_row(model, fitted_target(model, 0), values)

    def predict(self, new: Any = None, level: Any = None, *, which: str = "mean", unseen: str = "raise") -> Any:
        """Predict the mean response."""
        model = self._compiled
        require_choice("which", which, ("mean", "linear"))
        level = read_level(model, level)
        target = fitted_target(model, level) if new is None else new_target(model, new, level, unseen)
        curve = model.equations.mean(level) if which == "mean" else model.equations.predictor(level)
        return by_row(model, target, target.rows.evaluate([curve], self._estimate.x, target.carried(self._b))[0])
