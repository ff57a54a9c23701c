"""Starting from the estimates of an earlier fit, which may be of another model."""

from __future__ import annotations

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Held
from nlmixed.estimation.estimate import Estimate


def carried_over(model: CompiledModel, earlier: CompiledModel, estimate: Estimate) -> dict[str, float]:
    """The earlier estimates that can start `model`. A point on the boundary is stationary, so it makes a poor start."""
    values = earlier.space.natural(estimate.x).tolist()
    return matched(model, earlier, {k: v for k, v in enumerate(values) if k not in estimate.boundary})


def matched(model: CompiledModel, earlier: CompiledModel, values: Held) -> dict[str, float]:
    """Those of another model's values that mean the same in `model`, in the form that `start` takes."""
    known = {earlier.space.names[k]: value for k, value in values.items()}
    known |= {f"{name}.Intercept": known[name] for name in earlier.spec.fixed if name in known}
    return _fixed_effects(model, earlier, known) | _structures(model, earlier, known)


def _fixed_effects(model: CompiledModel, earlier: CompiledModel, known: dict[str, float]) -> dict[str, float]:
    """A curve's parameter that shares no coefficient with the earlier model takes its first one there as its level."""
    found = {name: known[name] for name in model.space.names[: model.space.n_fixed] if name in known}
    for name in () if model.spec.is_linear else model.spec.fixed:
        now = [c.name for c in model.design.fixed if c.parameter == name]
        before = [known[c.name] for c in earlier.design.fixed if c.parameter == name and c.name in known]
        if now and before and not found.keys() & now:
            found[name] = before[0]
    return found


def _structures(model: CompiledModel, earlier: CompiledModel, known: dict[str, float]) -> dict[str, float]:
    """A structure's parameters have a meaning only together, and sigma's depends on the weights."""
    space = model.space
    found: dict[str, float] = {}
    spans = [block.where for block in space.covariances]
    spans.append(model.correlation.where)
    spans += [block.where for block in model.tail_blocks]
    groups = [range(span.start, span.stop) for span in spans]
    scales = [k for k in range(space.n_fixed, space.size) if not any(k in group for group in groups)]
    is_same = _error_scale(model) == _error_scale(earlier)
    for group in [*groups, scales] if is_same else groups:
        places = [k for k in group if k not in space.held and k not in model.given_starts]
        names = [space.names[k] for k in places]
        if all(
            name in known and space.lower[k] < known[name] < space.upper[k]
            for k, name in zip(places, names, strict=True)
        ):
            found |= {name: known[name] for name in names}
    return found


def _error_scale(model: CompiledModel) -> list[tuple[object, ...]]:
    return [
        (o.name, o.family, *((type(w.structure), w.covariate, w.strata) for w in o.weights))
        for o in model.spec.outcomes
    ]
