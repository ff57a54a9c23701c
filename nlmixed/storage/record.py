"""A fit as the content of a saved file, and back.

The lasting record has the parameters by name and in natural units. Beside it is the estimate as this version holds
it, which gives the same digits to the last. That is used only while it still means the same as the record.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import effects_frame
from nlmixed.core.space import Array
from nlmixed.errors import FileError, ModelError, listing
from nlmixed.estimation.estimate import SUBJECT_MOMENTS, Estimate
from nlmixed.estimation.method import METHODS
from nlmixed.inference import wald

_AS_THEY_ARE = (
    *("llf", "likelihood", "llf_error", "method", "reml", "options", "seed", "cov_type"),
    *("converged", "failure", "warning", "notes"),
)
_OPTIONAL = ("algorithm",)  # earlier files lack them
_SAME = 1e-6  # relative: more than another machine's rounding, and less than any change of meaning
_ZERO = 1e-20  # the rounding of a value of 0, which has no relative error
_LEAST_SCALE = 1e-3  # keeps a step or a row's length from vanishing with its parameter
_STANDS_STILL = 1e-6  # a singular value of the scaled Jacobian that is only the error of the differences


def content_of(model: CompiledModel, estimate: Estimate, cov_type: str, df_method: str) -> dict[str, Any]:
    return {
        "estimate": _record(model, estimate),
        "inference": {"cov_type": cov_type, "df": df_method},
        "internal": {
            field.name: getattr(estimate, field.name)
            for field in dataclasses.fields(estimate)
            if field.name != "ending"
        },
    }


def _record(model: CompiledModel, estimate: Estimate) -> dict[str, Any]:
    space = model.space
    grouping = model.rows.grouping
    x = estimate.x
    names = space.names
    b = model.effects(x, estimate.u)
    subjects = grouping.index()
    effects = {level.name: effects_frame(model, b, k) for k, level in enumerate(model.design.levels)}
    scores = estimate.scores
    moments = estimate.subject_moments
    sandwich = estimate.fixed_sandwich
    fixed_names = names[: space.n_fixed]
    if scores is not None:
        scores = pd.DataFrame(np.nan_to_num(scores) @ _inverse_jacobian(model, x), subjects, names)
    return {name: getattr(estimate, name) for name in (*_AS_THEY_ARE, *_OPTIONAL)} | {
        "params": dict(zip(names, space.natural(x).tolist(), strict=True)),
        "covariance": pd.DataFrame(wald.reported_covariance(space, x, estimate.covariance), names, names),
        "held": {names[k]: value for k, value in estimate.held.items()},
        "boundary": [names[k] for k in estimate.boundary],
        "random_effects": effects,
        "llfobs": None if estimate.llfobs is None or model.is_crossed else pd.Series(estimate.llfobs, subjects),
        "scores": scores,
        "fixed_sandwich": None if sandwich is None else pd.DataFrame(sandwich, fixed_names, fixed_names),
        "subject_moments": None if moments is None else pd.DataFrame(moments, subjects, SUBJECT_MOMENTS),
        "history": {"llf": [llf for llf, _ in estimate.history], "params": _named(model, estimate.history)},
        "optima": {"llf": [o[0] for o in estimate.optima], "n_starts": [o[1] for o in estimate.optima]}
        | {"params": _named(model, estimate.optima)},
        "check": check(model, x, b),
    }


def _named(model: CompiledModel, steps: list[Any]) -> pd.DataFrame:
    points = np.reshape([step[-1] for step in steps], (-1, model.space.size))
    return pd.DataFrame(model.space.natural(points) if steps else points, columns=model.space.names)


def check(model: CompiledModel, x: Array, b: Array) -> dict[str, float]:
    """Numbers that change if the model is built again with another meaning, and not with the order of the rows."""
    mean, log_sd = model.rows.evaluate([model.equations.working_mean(), model.equations.log_sd], x, b)
    whitener = model.correlated.whitener(x)
    log_det = whitener.total_log_det() if whitener.is_valid else np.nan
    return {"mean_square": float(np.mean(mean**2)), "mean_log_sd": float(log_sd.mean()), "log_det": float(log_det)}


def _inverse_jacobian(model: CompiledModel, x: Array) -> Array:
    """The derivative of x in the reported parameters. It is 0 where those stand still, as on a boundary."""
    space = model.space
    size = np.ones(len(x))
    for block in space.covariances:  # an entry of the factor has the unit of its row's standard deviation
        sd = np.sqrt(block.matrix(x).diagonal())
        size[block.where] = (np.abs(block.basis).max(axis=2) * np.where(sd > 0, sd, 1)).max(axis=1)
    scaled = wald.jacobian(space, x, wald.STEP * size) * size
    natural = np.abs(space.natural(x))
    natural[: space.n_fixed] = 0
    norms = np.maximum(np.linalg.norm(scaled, axis=1), _LEAST_SCALE * natural)
    norms[norms == 0] = 1
    return size[:, None] * np.linalg.pinv(scaled / norms[:, None], _STANDS_STILL) / norms


def _subject_terms(model: CompiledModel, record: dict[str, Any], subjects: pd.Index) -> Array | None:
    """Under crossing all rows are one subject, whose term is not saved apart from the log-likelihood."""
    if model.is_crossed and METHODS[record["method"]].integrates:
        return np.array([record["llf"]])
    return None if record["llfobs"] is None else _in_order(record["llfobs"], subjects)


def require_names(model: CompiledModel, saved: Iterable[str]) -> None:
    if odd := sorted(set(saved) ^ set(model.space.names)):
        raise FileError(f"The saved parameters and the model, built again, do not agree on {listing(odd)}.")


def require_check(model: CompiledModel, x: Array, u: Array, saved: dict[str, float]) -> None:
    found = check(model, x, model.effects(x, u))
    if not np.allclose([*found.values()], [saved[name] for name in found], _SAME, [0, _SAME, _SAME], equal_nan=True):
        raise ModelError(
            "The model, built again, does not give the values that it gave when it was saved. Pass in `env` the "
            "same functions and structures that it was fitted with."
        )


def is_same(found: Array, saved: Array) -> bool:
    return np.allclose(found, saved, _SAME, _ZERO, equal_nan=True)


def restored(model: CompiledModel, content: dict[str, Any]) -> Estimate:
    record = content["estimate"]
    require_names(model, record["params"])
    estimate = _from_internal(model, content) or _from_record(model, record)
    require_check(model, estimate.x, estimate.u, record["check"])
    return estimate


def _from_internal(model: CompiledModel, content: dict[str, Any]) -> Estimate | None:
    record = content["estimate"]
    space = model.space
    try:
        estimate = Estimate(**content["internal"])
    except (KeyError, TypeError):
        return None
    has_same_sizes = len(estimate.x) == space.size and len(estimate.u) == model.rows.n_effects
    if list(record["params"]) != space.names or not has_same_sizes:
        return None
    pairs = [
        (space.natural(estimate.x), np.array([*record["params"].values()])),
        (model.effects(estimate.x, estimate.u), _effects(model, record)),
        (wald.reported_covariance(space, estimate.x, estimate.covariance).diagonal(), np.diag(record["covariance"])),
    ]
    return estimate if all(is_same(a, b) for a, b in pairs) else None


def _effects(model: CompiledModel, record: dict[str, Any]) -> Array:
    b = np.empty(model.rows.n_effects)
    for k, level in enumerate(model.design.levels):
        frame = record["random_effects"][level.name][[effect.name for effect in model.design.effects_of(k)]]
        b[model.rows.places[k]] = _in_order(frame, model.rows.grouping.index(k))
    return b


def _in_order(labelled: Any, index: pd.Index) -> Array:
    return (labelled if labelled.index.equals(index) else labelled.loc[index]).to_numpy(float, copy=True)


def _from_record(model: CompiledModel, record: dict[str, Any]) -> Estimate:
    space = model.space
    rows = model.rows
    names = space.names
    subjects = rows.grouping.index()
    x = point_of(model, record["params"])
    inverse = _inverse_jacobian(model, x)
    scores, history, optima = (record[name] for name in ("scores", "history", "optima"))
    moments = record.get("subject_moments")
    sandwich = record.get("fixed_sandwich")
    fixed_names = names[: space.n_fixed]
    if scores is not None:
        scores = _in_order(scores[names], subjects) @ wald.jacobian(
            space, x, wald.STEP * np.maximum(np.abs(x), _LEAST_SCALE)
        )

    def points(frame: pd.DataFrame) -> list[Array]:
        return [point_of(model, row) for row in frame.to_dict("records")]

    return Estimate(
        x=x,
        u=model.spherical(x, _effects(model, record)),
        covariance=wald.quadratic(inverse, record["covariance"].loc[names, names].to_numpy()),
        held={names.index(name): value for name, value in record["held"].items()},
        boundary=[names.index(name) for name in record["boundary"]],
        llfobs=_subject_terms(model, record, subjects),
        scores=scores,
        fixed_sandwich=None if sandwich is None else sandwich.loc[fixed_names, fixed_names].to_numpy(),
        subject_moments=None if moments is None else _in_order(moments[SUBJECT_MOMENTS], subjects),
        history=list(zip(history["llf"], points(history["params"]), strict=True)),
        optima=list(zip(optima["llf"], optima["n_starts"], points(optima["params"]), strict=True)),
        **{name: record[name] for name in _AS_THEY_ARE},
        **{name: record[name] for name in _OPTIONAL if name in record},
    )


def point_of(model: CompiledModel, params: dict[str, float]) -> Array:
    """x, from values that rounding may have put on an open end of their range, or just past a closed one."""
    space = model.space
    values = np.clip([params[name] for name in space.names], space.lower, space.upper)
    for block in space.scalars:
        for k, parameter in enumerate(block.parameters, block.where.start):
            if parameter.ends == "open":
                values[k] = np.clip(
                    values[k],
                    np.nextafter(parameter.lower, parameter.upper),
                    np.nextafter(parameter.upper, parameter.lower),
                )
    return space.read(values)
