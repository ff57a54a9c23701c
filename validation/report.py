"""Stored replicates as Markdown tables. Every ± is a simulation standard error."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from validation.design import Array
from validation.designs import DESIGNS
from validation.replicate import BANDS, STOCHASTIC
from validation.store import Record, Store

DRAWN = (*STOCHASTIC, "bayes")
_LEAST = 20  # replicates, for a bias or a coverage


class Cell:
    """One design under one method. A fit that failed is counted, and then left out; a short chain is kept."""

    def __init__(self, design: str, method: str, records: Iterable[Record]) -> None:
        self.design, self.method, self.records = design, method, list(records)
        self.kept = [r for r in self.records if r["converged"] or (method == "bayes" and "estimate" in r)]
        truth = DESIGNS[design].truth
        self.names, self.truth = np.array(list(truth)), np.array(list(truth.values()), float)
        self.is_fixed = np.arange(len(truth)) < (self.kept[0]["n_fixed"] if self.kept else 0)

    def values(self, key: str) -> Array:
        """(replicates, parameters)"""
        return np.reshape([record[key] for record in self.kept], (-1, len(self.truth)))

    @property
    def errors(self) -> Array:
        return self.values("estimate") - self.truth

    @property
    def covered(self) -> Array:
        """An estimate on a boundary has no interval, which counts as a miss."""
        return (self.values("lower") <= self.truth) & (self.truth <= self.values("upper"))

    def band(self, name: str) -> Array:
        return np.array([record["bands"][name] for record in self.kept if name in record.get("bands", ())])

    @property
    def runs(self) -> list[str]:
        failed = sum(not record["converged"] for record in self.records)
        seconds = np.median([record["seconds"] for record in self.records])
        return [self.design, f"`{self.method}`", str(len(self.records)), str(failed), f"{seconds:.2f}"]


def mean(values: Array, digits: int = 1, sign: str = "") -> str:
    """Of one value for each replicate, since those within a replicate are not independent."""
    if len(values) < 2:
        return ""
    return f"{values.mean():{sign}.{digits}f} ± {values.std(ddof=1) / math.sqrt(len(values)):.{digits}f}"


def without_group(name: str) -> str:
    """Without its group, since a bar would end a table's cell."""
    return re.sub(r" \| \w+", "", name)


def _largest(errors: Array, names: Array, digits: int) -> str:
    k = np.abs(errors.mean(axis=0)).argmax()
    return f"{mean(errors[:, k], digits, '+')} {without_group(names[k])}"


def _coverage(covered: Array) -> str:
    return f"{mean(100 * covered.mean(axis=1))} ({100 * covered.mean(axis=0).min():.0f})"


def estimates(cell: Cell) -> list[str]:
    errors, fixed, is_sd = cell.errors, cell.is_fixed, np.char.startswith(cell.names, "sd(")
    return [
        *cell.runs,
        _largest(errors[:, fixed] / errors[:, fixed].std(axis=0, ddof=1), cell.names[fixed], 2),
        _largest(100 * errors[:, is_sd] / cell.truth[is_sd], cell.names[is_sd], 1),
        _coverage(cell.covered[:, fixed]),
        _coverage(cell.covered[:, ~fixed]),
    ]


def bands(cell: Cell) -> list[str]:
    shown = BANDS if len(cell.kept) >= _LEAST else BANDS[1:]  # a data set tests the population's band only once
    return [*cell.runs[:2], *(mean(100 * cell.band(name)) if name in shown else "" for name in BANDS)]


def distances(cell: Cell, exact: dict[int, Record]) -> tuple[Array, Array]:
    """From the exact fits of the same data: the estimates' gaps in standard errors, and the standard errors' ratios."""
    pairs = [(own, exact[own["number"]]) for own in cell.kept if exact.get(own["number"], {}).get("converged")]
    gaps = [(np.subtract(own["estimate"], other["estimate"])) / other["se"] for own, other in pairs]
    ratios = [np.divide(own["se"], other["se"]) for own, other in pairs]
    return np.reshape(gaps, (-1, len(cell.truth))), np.reshape(ratios, (-1, len(cell.truth)))


def agreement(cell: Cell, store: Store) -> list[str]:
    exact = store.read(cell.design, "agq") or store.read(cell.design, "laplace")  # exact for a linear model
    gaps, ratios = distances(cell, exact)
    if not len(gaps):
        return [*cell.runs, "", "", ""]
    largest = [f"{np.nanmax(np.abs(gaps[:, part])):.3f}" for part in (cell.is_fixed, ~cell.is_fixed)]
    return [*cell.runs, *largest, f"{np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f}"]


def parameters(cell: Cell) -> list[list[str]]:
    columns = zip(cell.names, cell.truth, cell.errors.T, cell.values("se").T, cell.covered.T, strict=True)
    return [
        [*cell.runs[:2], without_group(name), f"{truth:.3g}", mean(errors, 4, "+")]
        + [f"{errors.std(ddof=1):.4f}", f"{np.nanmedian(se):.4f}", mean(100 * covered)]
        for name, truth, errors, se, covered in columns
    ]


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
    for k, (design, *rest) in enumerate(rows):
        lines.append(f"| {' | '.join(['' if k and design == rows[k - 1][0] else design, *rest])} |")
    return "\n".join(lines)


def tables(store: Store, chosen: Sequence[tuple[str, str]], by_parameter: bool = False) -> str:
    cells = [Cell(*names, records.values()) for names in chosen if (records := store.read(*names))]
    many = [cell for cell in cells if len(cell.kept) >= _LEAST]
    runs = ["design", "method", "sets", "failed", "seconds"]
    found = [
        (
            [*runs, "bias of β, in SDs", "bias of an sd, %", "β covered, %", "others covered, %"],
            [estimates(cell) for cell in many],
        ),
        ([*runs[:2], *BANDS], [bands(cell) for cell in cells if len(cell.band(BANDS[1])) > 1]),
        (
            [*runs, "gap in β", "gap in the others", "ratio of standard errors"],
            [agreement(cell, store) for cell in cells if cell.method in DRAWN or cell not in many],
        ),
        (
            [*runs[:2], "parameter", "truth", "bias", "SD", "median standard error", "covered, %"],
            [row for cell in many if by_parameter for row in parameters(cell)],
        ),
    ]
    return "\n\n".join(markdown(header, rows) for header, rows in found if rows)
