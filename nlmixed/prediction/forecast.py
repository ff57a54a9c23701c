"""Rows to predict that share their errors' correlation with observed ones: forecasts and missing outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.design import dose_doubts, doses
from nlmixed.design.columns import Columns
from nlmixed.design.grouping import changes, owners
from nlmixed.design.new_data import history_cut_short, history_selection, read_new, warn_of
from nlmixed.design.response import is_out_of_range
from nlmixed.design.rows import Rows
from nlmixed.design.selection import dose_rows, own_rows
from nlmixed.design.table import Index, Table
from nlmixed.errors import DataError, UnsupportedError
from nlmixed.prediction import histories
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.targets import Mask, match, new_rows, placed, stacked, usable, with_fitted_doses
from nlmixed.structures.correlation import CorSymm


def forecast_target(model: CompiledModel, new: Any, history: Any = None, unseen: str = "raise") -> Forecast:
    """The rows of `new`, after the responses in `history`, or else those of the fit. Those in `new` are not read."""
    model.require_subjects("forecast", "Use get_prediction, on a fit that has the history among its rows.")
    past, observed, _ = _history(model, history, is_for_forecast=True)
    future = read_new(model.design, new, past)
    wanted = usable(model, future, None, True)
    warn_of(dose_doubts.about_new_data(model.design, future, wanted))
    table = Table(stacked(model, past.frame, future.frame))
    _refuse_repeated_doses(model, table, past.size)
    table, first = with_fitted_doses(model, table)
    observed = placed(observed, first, table)
    wanted = placed(wanted, first + past.size, table)
    positions = first + past.size + np.arange(future.size)
    return _joined(model, table, observed, wanted, positions, future.index, unseen)


def imputation_target(model: CompiledModel, data: Any = None) -> Forecast:
    """The responses that are missing in the fit's frame, or in `data`, where all else that they need is there."""
    model.require_subjects("impute", "Use get_prediction at the rows that lack a response.")
    table, observed, chosen = _history(model, data)
    wanted = usable(model, table, None, True) & ~observed & chosen[:, None]
    wanted &= ~dose_rows(model.spec, table)[:, None]
    wanted &= np.column_stack([own_rows(model.spec, table, need) for need in model.design.needs])
    positions = np.flatnonzero(wanted.any(axis=1))
    if not len(positions):
        raise DataError("There is nothing to impute: no row lacks only its response. Add such rows, or use `forecast`.")
    index = table.index[positions]
    table, first = with_fitted_doses(model, table)
    observed = placed(observed, first, table)
    wanted = placed(wanted, first, table)
    return _joined(model, table, observed, wanted, first + positions, index, "population")


def step_target(model: CompiledModel, is_known: Mask, is_wanted: Mask) -> Forecast:
    """Some entries of the fit, after some others of it."""
    rows = model.rows
    is_kept = ~model.design.selection.doses_left_out
    masks = np.zeros((2, rows.table.size, rows.n_outcomes), bool)
    masks[:, rows.visit, rows.outcome] = is_known, is_wanted
    observed, wanted = masks[:, is_kept]
    table, _, _ = _history(model, None)
    positions = np.flatnonzero(wanted.any(axis=1))
    return _joined(model, table, observed, wanted, positions, table.index[positions], "population")


def _history(model: CompiledModel, data: Any, is_for_forecast: bool = False) -> tuple[Table, Mask, Mask]:
    """The fitted rows or else these data, with the responses that are observed and the rows that are chosen."""
    design = model.design
    if data is None:
        table = design.table
        selection = design.selection
        observed = selection.wanted
    else:
        table = read_new(design, data)
        is_usable = usable(model, table, None, True)
        selection = history_selection(design, table)
        observed = selection.wanted & is_usable
        _check_responses(model, table, observed, bool(selection.left_out.any()))
        warn_of(dose_doubts.about_responses(design, table, selection))
        if is_for_forecast:
            warn_of(history_cut_short(design, table))
    is_kept = ~selection.doses_left_out
    return table if is_kept.all() else Table(table.frame[is_kept]), observed[is_kept], selection.chosen[is_kept]


def _check_responses(model: CompiledModel, table: Table, observed: Mask, has_rows_left_out: bool) -> None:
    for k, (outcome, response) in enumerate(zip(model.spec.outcomes, model.design.responses, strict=True)):
        columns = Columns(table, np.flatnonzero(observed[:, k]), is_new=True)
        is_invalid = is_out_of_range(outcome, columns.array(response.y), columns.array(response.trials))
        if is_invalid.any():
            raise DataError(
                f"The response {outcome.name!r} must be {outcome.family._range or 'finite'}, and is not in "
                f"{columns.rows_text(is_invalid)}. Correct it, or set it to NaN."
            )
    if not observed.any():
        which = f" and meets the fit's subset={model.spec.options['subset']!r}" if has_rows_left_out else ""
        raise DataError(f"No row has an observed response{which}. With no history, use get_prediction(new, level=0).")


def _refuse_repeated_doses(model: CompiledModel, table: Table, n_past: int) -> None:
    if model.spec.timeline:
        histories.refuse_repeated_doses(model.spec.timeline, table, n_past)
    schedule = model.design.order.schedule
    given = np.flatnonzero(doses.dose_rows(table, schedule))
    if schedule and given.size:
        columns = Columns(table)
        keys = pd.MultiIndex.from_arrays(
            [table.labels(schedule.subject).codes[given], columns.array(schedule.time)[given]]
        )
        if (repeats := given[keys.isin(keys[given < n_past]) & (given >= n_past)]).size:
            raise DataError(
                f"The dose in {table.rows_text(repeats)} of the new data is in the history too, and would count twice. "
                "Keep only later doses in the new data."
            )


def _joined(
    model: CompiledModel, table: Table, observed: Mask, wanted: Mask, positions: Index, index: pd.Index, unseen: str
) -> Forecast:
    order = model.design.order
    correlation = model.correlation
    if correlation.serial and not model.equations.is_gaussian:
        raise UnsupportedError("With a family, `correlation` is a working model and gives no forecast. Use `predict`.")
    rows = new_rows(model, table, wanted, order)
    known = new_rows(model, table, observed, order)
    block = coordinates = None
    if correlation.serial or correlation.outcome_pairs:
        block, coordinates = _blocks_and_times(model, new_rows(model, table, wanted | observed, order), observed)
    nodes = match(rows, known, len(known.grouping.counts), unseen if order.levels else "population")
    warn_of(dose_doubts.about_new_rows(model.design, rows))
    over = CorrelatedRows(correlation, known)
    return Forecast(
        rows, known, nodes, positions, index, unseen == "nan" and bool(order.levels), over, block, coordinates
    )


def _blocks_and_times(model: CompiledModel, rows: Rows, observed: Mask) -> tuple[Index, Array | None]:
    """Each table row's block of correlated errors, and its place in time or space."""
    serial = model.correlation.serial
    block = np.zeros(rows.table.size, np.intp)
    visits = rows.visit[changes(rows.visit)]
    if not serial:
        block[visits] = np.arange(len(visits))
        return block, None
    block_of_visit, places = visit_places(model, rows)
    is_gap = (np.diff(np.sign(observed[visits].sum(axis=1))) > 0) & (np.diff(block_of_visit) == 0)
    if serial.structure._uses_time and not serial.coordinates and is_gap.any():
        raise UnsupportedError(
            f"{serial.structure._name()} runs over the order of the observed rows, in which "
            f"{rows.table.rows_text(visits[:-1][is_gap])} has no place. Refit with time= naming a column."
        )
    coordinates = np.zeros((rows.table.size, places.shape[1]))
    coordinates[visits] = places
    block[visits] = block_of_visit
    return block, coordinates


def visit_places(model: CompiledModel, rows: Rows) -> tuple[Index, Array]:
    """By visit, the block, and the coordinates with any arm. Refuses times at which the correlation has no value."""
    correlation = model.correlation
    is_first = changes(rows.visit)
    assert correlation.serial
    structure = correlation.serial.structure
    block = owners(rows.block_start)[is_first]
    columns = [rows.values(c)[is_first] for c in correlation.coordinates]
    columns = columns or [np.arange(len(block)) - np.searchsorted(block, block) + 1.0]
    if structure._is_discrete:
        times = columns[0]
        has_occasions = isinstance(structure, CorSymm)
        is_foreign = ~np.isin(times, correlation.spacing.positions) if has_occasions else times != np.round(times)
        if is_foreign.any():
            raise DataError(
                f"{structure._name()} has no correlation for the time {times[is_foreign][0]:g}, in "
                f"{rows.rows_text(np.flatnonzero(is_first)[is_foreign])}. "
                f"Use {'the occasions of the fit' if has_occasions else 'whole numbers'}."
            )
    arms = [rows.values(arm)[is_first] for arm in correlation.factors.arm_columns]
    return block, np.column_stack([*columns, *arms])


def correlated_rows(model: CompiledModel, rows: Rows) -> CorrelatedRows:
    """The fitted correlation over these rows."""
    if rows is model.rows:
        return model.correlated
    if model.correlation.serial:
        visit_places(model, rows)
    return CorrelatedRows(model.correlation, rows)
