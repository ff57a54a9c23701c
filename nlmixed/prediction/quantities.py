"""What a model can predict, as expressions."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.observation import NO_MEAN, NOTHING, Observation
from nlmixed.design.rows import OUTCOME
from nlmixed.errors import ModelError, UnsupportedError, require_choice
from nlmixed.formula.expression import Expr, constant, exp, substitute
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Gaussian
from nlmixed.structures.latent import Cumulative, Lifetime
from nlmixed.structures.text import numbers

SINGLE = ("mean", "linear", "conditional", "zero", "dispersion")  # one number for each row
TABLES = ("probabilities", "survival")
_NEEDS = {
    "zero": "a `ziformula`",
    "dispersion": "a `dispformula`",
    "probabilities": "the cumulative family",
    "survival": "the weibull, exponential, lognormal or loglogistic family",
}
_MOST_TIMES = 1000


class Table(NamedTuple):
    columns: Sequence[Expr]
    labels: Sequence[Hashable]


def _observations(model: CompiledModel, level: int) -> list[Observation]:
    return [model.equations.observation(k, level) for k in range(len(model.spec.outcomes))]


def _lacking(which: str) -> ModelError:
    return ModelError(f"which={which!r} is for a model with {_NEEDS[which]}, and this one has none.")


def single(model: CompiledModel, which: str, level: int) -> Expr:
    require_choice("which", which, SINGLE)
    equations = model.equations
    if not equations.has_mean:
        raise UnsupportedError(NO_MEAN)
    if which == "mean":
        return equations.mean(level)
    observations = _observations(model, level)
    if which in ("linear", "conditional"):
        return equations.pick(_of_main_formula(observation, which) for observation in observations)
    if which == "zero":
        parts = [NOTHING if each.zero is None else each.zero_probability for each in observations]
    else:
        predictors = [outcome.dispersion for outcome in model.spec.outcomes]
        parts = [NOTHING if eta is None else exp(equations.at_level(eta, level)) for eta in predictors]
    if all(part is NOTHING for part in parts):
        raise _lacking(which)
    return equations.pick(parts)


def _of_main_formula(observation: Observation, which: str) -> Expr:
    if isinstance(observation.family, WrittenOut):
        return NOTHING
    return observation.eta if which == "linear" else observation.conditional_moments[0]


def is_defined(model: CompiledModel, which: str) -> list[bool]:
    """By outcome."""
    return [not is_lacking for is_lacking in lacks(model, single(model, which, 0))]


def lacks(model: CompiledModel, quantity: Expr) -> list[bool]:
    """By outcome: whether it has no such quantity."""
    if len(model.spec.outcomes) == 1:
        return [False]
    return [substitute(quantity, {OUTCOME: constant(k)}) is NOTHING for k in range(len(model.spec.outcomes))]


def ranges(model: CompiledModel, which: str) -> list[tuple[float, float]]:
    """By outcome, the least and the most that a quantity can be."""
    found = []
    for family, response in zip(model.equations.families, model.design.responses, strict=True):
        if which == "linear":
            found.append((-math.inf, math.inf))
        elif which in ("zero", *TABLES) or which != "dispersion" and family._is_proportion:
            found.append((0.0, 1.0))
        elif isinstance(family, Cumulative):
            found.append((response.scores[0], response.scores[-1]))
        else:
            found.append((-math.inf if isinstance(family, Gaussian) and which != "dispersion" else 0.0, math.inf))
    return found


def check_times(which: str, times: Any) -> None:
    if times is not None and which != "survival":
        raise ModelError("`times` belongs to which='survival'. For a curve's own times give them in `new`.")


def table(model: CompiledModel, which: str, level: int, times: Any) -> Table:
    """With several outcomes, the columns are those that any of them has."""
    observations = _observations(model, level)
    by_outcome = [_probabilities(each) if which == "probabilities" else _survival(each, times) for each in observations]
    labels = list(dict.fromkeys(label for columns in by_outcome for label in columns))
    if not labels:
        raise _lacking(which)
    picked = [model.equations.pick(columns.get(label, NOTHING) for columns in by_outcome) for label in labels]
    return Table(picked, labels)


def _probabilities(observation: Observation) -> dict[Hashable, Expr]:
    if not isinstance(observation.family, Cumulative):
        return {}
    probabilities = observation.family._probabilities(observation.eta, observation.thresholds)
    return dict(zip(observation.response.categories, probabilities, strict=True))


def _survival(observation: Observation, times: Any) -> dict[Hashable, Expr]:
    family = observation.family
    if not isinstance(family, Lifetime):
        return {}
    if times is None:
        raise ModelError("which='survival' needs the times at which to give it, as in times=[1, 2, 5].")
    values = numbers(np.asarray(times).tolist(), "`times`")
    if min(values) < 0 or len(values) > _MOST_TIMES:
        raise ModelError(f"`times` takes up to {_MOST_TIMES:,} numbers from 0 up.")
    return {time: exp(family._log_survival(constant(time), observation.eta, observation.log_sigma)) for time in values}
