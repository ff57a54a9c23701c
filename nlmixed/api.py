"""The five functions that build a model."""

from __future__ import annotations

from typing import Any

from nlmixed.model import Formula, NonlinearMixedLM


def nlme(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A nonlinear mixed-effects model."""
    return NonlinearMixedLM(formula, data, "nlme", **options)


def lme(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A linear mixed-effects model."""
    return NonlinearMixedLM(formula, data, "lme", **options)


def glmm(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A generalized linear mixed model."""
    return NonlinearMixedLM(formula, data, "glmm", **options)


def gnls(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A nonlinear model with correlated or unequal errors, and no random effects."""
    return NonlinearMixedLM(formula, data, "gnls", **options)


def gls(formula: Formula, data: Any, **options: Any) -> NonlinearMixedLM:
    """A linear model with correlated or unequal errors, and no random effects."""
    return NonlinearMixedLM(formula, data, "gls", **options)
