"""Whether the tails and the skewness of one model are a special case of another's."""

from __future__ import annotations

import numpy as np

from nlmixed.comparison.matching import (
    Fit,
    Restriction,
    freed,
)
from nlmixed.structures.tails import Normal


def tail_restriction(small: Fit, large: Fit) -> Restriction | None:
    """The normal is the limit of each heavy tail. A contaminated normal reaches it in two ways."""
    a = small.model.spec.tails
    b = large.model.spec.tails
    if a.is_heavy and a.is_shared != b.is_shared or (skewness := _skewness(small, large)) is None:
        return None
    n_ends = 0
    is_identified = skewness.is_identified
    pairs = [(a.errors, b.errors)]
    if not b.is_shared:
        pairs.append((a.effects, b.effects))
    for k, (tail, other) in enumerate(pairs):
        theirs = _held_in_tail(large, k)
        if tail._kind == other._kind:
            if freed(dict(enumerate(_held_in_tail(small, k))), dict(enumerate(theirs))) is None:
                return None
        elif isinstance(tail, Normal) and None in theirs:
            n_ends += 1
            is_identified = is_identified and theirs.count(None) == 1
        else:
            return None
    return Restriction(n_ends, is_identified)


def _held_in_tail(fit: Fit, k: int) -> list[float | None]:
    """Of the errors' tail if k is 0, and of the effects' if it is 1."""
    where = fit.model.tail_blocks[k].where
    return list(fit.held_values(range(where.start, where.stop)).values())


def _skewness(small: Fit, large: Fit) -> Restriction | None:
    """At no skewness the information is singular. The statistic is still chi-square for one parameter, but
    with more it is a maximum over their directions. An effect with no variance has no skewness.
    """
    ours = _held_skewness(small)
    added = freed(ours, _held_skewness(large))
    if added is None:
        return None
    is_symmetric = all(value == 0 for value in ours.values())
    has_new_effect = bool(added) and not _subject_effects(large) <= _subject_effects(small)
    return Restriction(0, not (is_symmetric and len(added) > 1 or has_new_effect))


def _held_skewness(fit: Fit) -> dict[str, float | None]:
    skew = fit.model.space.skew
    return fit.held_values(skew.places if skew else ())


def _subject_effects(fit: Fit) -> set[str]:
    """The names of a subject's effects that may vary."""
    space = fit.model.space
    x = space.impose(np.ones(space.size), fit.estimate.held_on_request)
    blocks = [block for block in space.covariances if block.level == 0]
    return {name for b in blocks for name, variance in zip(b.effects, b.matrix(x).diagonal(), strict=True) if variance}
