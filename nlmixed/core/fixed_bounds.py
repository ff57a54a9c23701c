"""The fixed effects that the names in `bounds` stand for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlmixed.core.space import ParameterSpace
from nlmixed.design.design import Design
from nlmixed.design.matrix import Coefficient
from nlmixed.errors import ModelError, UnsupportedError, listing, suggestion
from nlmixed.formula.expression import ONE
from nlmixed.specification.bounds import Bounds


def set_bounds(design: Design, space: ParameterSpace) -> None:
    """Narrows the ranges of the fixed effects. One that two names reach obeys both."""
    for name, (lower, upper) in design.spec.options.get("bounds", {}).items():
        for coefficient in _meant(design, name) or _refuse(design, space, name):
            k = space.names.index(coefficient.name)
            space.lower[k] = max(space.lower[k], lower)
            space.upper[k] = min(space.upper[k], upper)
            if not space.lower[k] < space.upper[k]:
                raise ModelError(f"`bounds` has two ranges for {coefficient.name!r} that do not overlap. Give one.")


def inherit(bounds: Bounds, design: Design, space: ParameterSpace) -> None:
    """Sets those of another model's bounds that have a meaning here. Under new covariates one goes to the intercept."""
    found = {}
    for name, ends in bounds.items():
        if _meant(design, name):
            found[name] = ends
        elif _meant(design, f"{name}.Intercept"):
            found[f"{name}.Intercept"] = ends
    if found:
        design.spec.options["bounds"] = found
        set_bounds(design, space)


def _meant(design: Design, name: str) -> list[Coefficient]:
    """A coefficient, or all those of a curve's parameter if each is that parameter's value in some rows."""
    kept = design.aliasing.kept
    if named := [c for c in kept if c.name == name]:
        return named
    if design.spec.is_linear:
        return []
    if plain := [c for c in kept if c.column is ONE and name == f"{c.name}.Intercept"]:
        return plain
    summed = [c for c in kept if c.parameter == name]
    return summed if summed and _are_cell_means(design, summed) else []


def _are_cell_means(design: Design, summed: Sequence[Coefficient]) -> bool:
    rows = design.view(k for k, names in enumerate(design.uses) if summed[0].parameter in names)
    columns = np.array([rows.array(c.column) for c in summed])
    return bool(np.isin(columns, (0, 1)).all() and columns.sum(axis=0).max() == 1)


def _refuse(design: Design, space: ParameterSpace, name: str) -> list[Coefficient]:
    if name in design.aliasing.dropped:
        raise ModelError(f"{name!r} in `bounds` was dropped as aliased. Leave it out.")
    if name in space.names or name == "sigma":
        raise UnsupportedError(f"`bounds` is for fixed effects, and {name!r} is none. To fix it, use fit(hold=...).")
    if not design.spec.is_linear and (names := [c.name for c in design.fixed if c.parameter == name]):
        raise UnsupportedError(
            f"{name!r} in `bounds` is a sum of the coefficients {listing(names)}, and only single ones can be bounded. "
            f"Name those, or give each level its own, as in '{name} ~ 0 + group', or write the parameter as exp(...)."
        )
    known = space.names[: space.n_fixed]
    raise ModelError(f"{name!r} in `bounds` is not a fixed effect. {suggestion(name, known)}")
