"""Each subject's rows and effects, padded to one size, so that NumPy takes all subjects at once."""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import owners
from nlmixed.design.table import Index


def padded(values: Array, slots: Index) -> Array:
    """From a row for each entry or effect to the shape of the slots, with zeros in the empty ones."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[slots]


def unpadded(values: Array, slots: Index) -> Array:
    """Back to a row for each entry or effect that the slots hold, in their own order."""
    is_filled = slots >= 0
    return values[is_filled][np.argsort(slots[is_filled])]


def squares(draws: Array) -> Array:
    """From (subjects, variables, draws) to their sums of squares, (subjects, draws)."""
    return np.einsum("svm,svm->sm", draws, draws)


def _slots(owner: Index, chosen: Index, n_subjects: int) -> Index:
    """(subjects, most): the chosen elements of each subject, padded with -1. `owner` is sorted."""
    counts = np.bincount(owner[chosen], minlength=n_subjects)
    slots = np.full((n_subjects, counts.max(initial=0)), -1)
    slots[np.arange(slots.shape[1]) < counts[:, None]] = chosen
    return slots


class Slots:
    """A subject's variables stand in the order: observed rows, censored rows, effects.

    Subjects with the most censored rows come first, so that each step of the simulator takes a leading part of them.
    """

    def __init__(self, model: CompiledModel) -> None:
        self.model = model
        rows = model.rows
        n_subjects = rows.grouping.n_subjects
        subject = rows.grouping.subject_of_entry
        is_censored = rows.values(model.equations.is_censored) != 0
        censored = _slots(subject, np.flatnonzero(is_censored), n_subjects)
        order = np.argsort(-(censored >= 0).sum(axis=1), kind="stable")
        self.rank = np.argsort(order)  # by subject: its place in that order
        self.censored = censored[order]
        self.observed = _slots(subject, np.flatnonzero(~is_censored), n_subjects)[order]
        self.entries = np.hstack([self.observed, self.censored])
        self.effects = _slots(owners(rows.effect_start), np.arange(rows.n_effects), n_subjects)[order]
        self.n_observed = (self.observed >= 0).sum(axis=1)
        self.y = padded(rows.values(model.equations.y), self.observed)
        # By entry.
        self._subject = subject
        self._position = np.arange(rows.n) - rows.grouping.entry_starts[0][subject]
        self._path = rows.path - rows.effect_start[subject, None]  # the slots of its effects

    def spread(self, by_path: Array) -> Array:
        """From (q, entries), along each entry's own effects, to (subjects, rows, effects)."""
        by_slot = np.zeros((len(self._path), self.effects.shape[1]))
        np.put_along_axis(by_slot, self._path, by_path.T, axis=1)
        return padded(by_slot, self.entries)

    def gathered(self, by_slot: Array) -> Array:
        """The opposite of `spread`."""
        return np.take_along_axis(unpadded(by_slot, self.entries), self._path, axis=1).T

    def factor(self, x: Array) -> Array:
        """(subjects, effects, effects): b = factor u."""
        model = self.model
        factor = np.zeros((*self.effects.shape, self.effects.shape[1]))
        if model.space.q:
            cells = self.rank[self._subject, None, None], self._path[:, :, None], self._path[:, None, :]
            factor[cells] = model.space.factor(x)[model.strata_at(0)[self._subject]]
        return factor

    def correlation(self, x: Array) -> Array | None:
        """(subjects, rows, rows): of the errors, with zeros in the empty slots. None if x gives no such matrix."""
        whitener = self.model.correlated.whitener(x, False)
        if not whitener.is_valid:
            return None
        identity = np.eye(self._position.max() + 1)[self._position]
        root = padded(whitener.coloured(identity), self.entries)
        return np.asarray(root @ root.swapaxes(1, 2))

    def filled(self, covariance: Array) -> Array:
        """With a standard normal variable in each empty slot of the rows."""
        subjects, places = np.nonzero(self.entries < 0)
        covariance = covariance.copy()
        covariance[subjects, places, places] = 1
        return covariance
