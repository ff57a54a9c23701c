"""A posterior as the content of a saved file, and back, in the manner of storage/record.py."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from nlmixed.bayes.chains import Draws
from nlmixed.bayes.sampling import Run
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.storage.record import check, is_same, point_of, require_check, require_names

_AS_THEY_ARE = ("seed", "warmup", "thin", "notes")


def _spherical(model: CompiledModel, x: Array, b: Array) -> Array:
    """The u of each draw of b, at the x that goes with it."""
    u = np.empty_like(b)
    for draw in np.ndindex(b.shape[:2]):
        u[draw] = model.spherical(x[draw], b[draw])
    return u


def content_of(model: CompiledModel, run: Run) -> dict[str, Any]:
    names = model.space.names
    draws = run.draws
    values = model.space.reported(draws.x, run.held)
    b = draws.effects(model)
    effects = {}
    for k, level in enumerate(model.design.levels):
        places = zip(model.design.effects_of(k), model.rows.places[k].T, strict=True)
        effects[level.name] = {
            "groups": model.rows.grouping.index(k),
            "draws": {e.name: b[..., at] for e, at in places},
        }
    return {name: getattr(run, name) for name in _AS_THEY_ARE} | {
        "draws": {name: np.ascontiguousarray(values[..., k]) for k, name in enumerate(names)},
        "random_effects": effects,
        "effects_every": draws.every,
        "interrupted": draws.is_interrupted,
        "held": {names[k]: value for k, value in run.held.items()},
        "priors": [list(row) for row in run.priors],
        "check": check(model, np.array(draws.x[0, 0]), b[0, 0]),
        "internal": {field.name: getattr(draws, field.name) for field in dataclasses.fields(draws)},
    }


def restored(model: CompiledModel, content: dict[str, Any]) -> Run:
    names = model.space.names
    every = content["effects_every"]
    require_names(model, content["draws"])
    values = np.stack([content["draws"][name] for name in names], axis=-1)
    b = np.empty((*values[:, ::every].shape[:2], model.rows.n_effects))
    for k, level in enumerate(model.design.levels):
        saved = content["random_effects"][level.name]
        groups = model.rows.grouping.index(k)
        order = slice(None) if saved["groups"].equals(groups) else [saved["groups"].get_loc(label) for label in groups]
        for effect, places in zip(model.design.effects_of(k), model.rows.places[k].T, strict=True):
            b[..., places] = saved["draws"][effect.name][..., order]
    if (draws := _from_internal(model, content, values, b)) is None:
        x = np.apply_along_axis(lambda row: point_of(model, dict(zip(names, row, strict=True))), -1, values)
        draws = Draws(x, _spherical(model, x[:, ::every], b), every, math.nan, 0, content["interrupted"])
    require_check(model, np.array(draws.x[0, 0]), draws.u[0, 0], content["check"])
    held = {names.index(name): value for name, value in content["held"].items()}
    priors = [(name, text, is_default) for name, text, is_default in content["priors"]]
    return Run(draws, held, priors, **{name: content[name] for name in _AS_THEY_ARE})


def _from_internal(model: CompiledModel, content: dict[str, Any], values: Array, b: Array) -> Draws | None:
    try:
        draws = Draws(**content["internal"])
    except (KeyError, TypeError):
        return None
    if (draws.x.shape, draws.u.shape) != (values.shape, b.shape):
        return None
    pairs = (model.space.natural(draws.x), values), (draws.effects(model), b)
    return draws if all(is_same(ours, saved) for ours, saved in pairs) else None
