"""A table of marginal means, or of their contrasts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.errors import UnsupportedError, require_flag
from nlmixed.means.estimates import Draws
from nlmixed.means.sheet import Sheet, value_text
from nlmixed.results.report import Summary, Table, df_text, number_column, p_value_text

_MOST_SHOWN = 200  # rows of a repr
_ALPHA = 0.05  # of a repr


class MarginalMeans:
    """What `emmeans` and `emtrends` return, and their contrasts too. It prints as a table with notes."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet

    def summary_frame(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """The table as a frame, indexed by the levels. A row that is not estimable is NaN.

        Parameters
        ----------
        alpha : float
            The intervals have the coverage 1 - `alpha`.
        adjust : str, optional
            Another adjustment: see `contrast`. Means have none by default.

        Returns
        -------
        DataFrame
            The columns are estimate, se, df, lower and upper, and for contrasts statistic and pvalue. A posterior
            has no df.
        """
        return self._sheet.summary(alpha, adjust)

    def test(self, null: Any = 0, *, adjust: str | None = None, alternative: str = "two-sided") -> pd.DataFrame:
        """Tests of the rows, as of whether each slope is 0.

        Parameters
        ----------
        null : float or array_like
            The value to test against. As in emmeans it is on the scale of the link, even with type="response".
        adjust : str, optional
            As in `summary_frame`.
        alternative : {"two-sided", "less", "greater"}
            The side of `null` on which a row may lie, on the scale of the link. Tukey's and Scheffé's adjustments
            are two-sided only.

        Returns
        -------
        DataFrame
            The columns are estimate, se, df, statistic and pvalue.
        """
        return self._sheet.tests(null, adjust, alternative)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, on the scale on which they are shown."""
        index = self._sheet.index
        return pd.DataFrame(self._sheet.shown.covariance(np.arange(len(index))), index.copy(), index.copy())

    def draws(self) -> pd.DataFrame:
        """For a posterior: a column for each row of the table, and a row for each of the posterior's `draws`."""
        shown = self._sheet.shown
        if not isinstance(shown, Draws):
            raise UnsupportedError("Only the means of a posterior have draws. Use cov_params(), or model.sample().")
        return pd.DataFrame(shown.known_values.T, columns=self._sheet.index.copy(), copy=True)

    @property
    def notes(self) -> list[str]:
        """What was averaged over, the scale, the degrees of freedom and the adjustment."""
        return self._sheet.notes()

    def contrast(
        self,
        method: str | Mapping[str, Any] | pd.DataFrame = "eff",
        *,
        adjust: str | None = None,
        ref: Any = None,
        by: str | Sequence[str] | None = None,
    ) -> MarginalMeans:
        """Contrasts of the rows, within each group.

        Parameters
        ----------
        method : str or dict
            "pairwise", "revpairwise", "trt.vs.ctrl" (against the first level), "trt.vs.ctrlk" (against the last),
            "consec", "poly" (for equally spaced levels) or "eff" (against the average). A dict has weights by the
            contrast's name: a list with one for each row of a group, or a dict by level.
        adjust : str, optional
            "tukey", "dunnett" or "mvt" (both the multivariate t), "scheffe", "sidak", "bonferroni", "holm",
            "hochberg", "hommel", "fdr", "by" or "none". It applies to p-values and intervals. The default is Tukey's
            for pairs, the multivariate t against a control and for "consec", "fdr" for "eff", and otherwise none.
        ref : optional
            The level that is the control of "trt.vs.ctrl".
        by : str or list of str, optional
            Other groups than those of these rows. ``[]`` makes one group of all. The contrasts of contrasts, with
            ``by="contrast"``, are those of an interaction.

        Returns
        -------
        MarginalMeans
        """
        return MarginalMeans(self._sheet.contrasted(method, ref, adjust, by))

    def pairs(
        self, adjust: str | None = None, *, reverse: bool = False, by: str | Sequence[str] | None = None
    ) -> MarginalMeans:
        """All pairwise differences or ratios within each group: the earlier level less the later one.

        Parameters
        ----------
        adjust, by
            As in `contrast`. The default adjustment is Tukey's.
        reverse : bool
            The later level less the earlier one.

        Returns
        -------
        MarginalMeans
        """
        return self.contrast("revpairwise" if require_flag("reverse", reverse) else "pairwise", adjust=adjust, by=by)

    def regrid(self) -> MarginalMeans:
        """The rows on the scale of the response, where their contrasts are then differences, such as of risks.

        Intervals are symmetric on that scale.
        """
        return MarginalMeans(self._sheet.regridded())

    def letters(self, alpha: float = 0.05, *, adjust: str | None = None, reverse: bool = False) -> pd.DataFrame:
        """`summary_frame` with a column of letters. Within a group, rows that share one are not shown to differ.

        Parameters
        ----------
        alpha : float
            The level of the pairwise tests. The intervals have the coverage 1 - `alpha`.
        adjust : str, optional
            For the pairwise tests, as in `pairs`. The intervals stay as they are.
        reverse : bool
            Give "a" to the largest estimate, and not to the smallest.
        """
        letters = self._sheet.letters(alpha, adjust, require_flag("reverse", reverse))
        return self.summary_frame(alpha).assign(letters=letters)

    def plot(self, alpha: float = 0.05, *, letters: bool = False, ax: Any = None) -> Any:
        """The estimates with their intervals: means against the first variable of `specs`, and contrasts in a list.

        Parameters
        ----------
        alpha : float
            The intervals have the coverage 1 - `alpha`.
        letters : bool
            Write each row's `letters` beside it.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        from nlmixed.plots import means

        sheet = self._sheet
        frame = self.letters(alpha) if require_flag("letters", letters) else self.summary_frame(alpha)
        name = sheet.quantity if sheet.weights is None else f"{sheet.noun.capitalize()}: {sheet.quantity}"
        texts = sheet.labels.map(value_text)
        if sheet.weights is None and len(texts.columns):
            along = (sheet.compared or sheet.by)[0]
            return means.profiles(frame, sheet.labels[along], texts, name, ax)
        for variable in sheet.by:
            texts[variable] = f"{variable} = " + texts[variable]
        nulls = {float(scale.back(np.zeros(1))[0]) for scale in sheet.shown_scales if sheet.weights is not None}
        return means.forest(frame, texts, name, nulls, ax)

    def summary(self, alpha: float = 0.05, *, adjust: str | None = None) -> Summary:
        """The table with its notes. It has `as_text`, `as_html`, `as_latex` and `as_csv`.

        Parameters
        ----------
        alpha, adjust
            As in `summary_frame`.
        """
        return self._summary(alpha, adjust, len(self._sheet.labels))

    def _summary(self, alpha: float, adjust: str | None, most: int) -> Summary:
        sheet = self._sheet
        columns = _printed(self.summary_frame(alpha, adjust=adjust), alpha)
        columns["Estimate"] = np.where(sheet.estimates.is_estimable, columns["Estimate"], "not estimable").tolist()
        tables = _tables(sheet, columns, most)
        notes = sheet.notes(adjust)
        n_rows = len(sheet.labels)
        if n_rows > most:
            notes.insert(0, f"These are the first {most} of {n_rows:,} rows. See summary() or summary_frame().")
        title = f"Marginal {sheet.noun}s" if sheet.weights is None else f"{sheet.noun.capitalize()}s"
        kind = "credible" if isinstance(sheet.estimates, Draws) else "confidence"
        facts = [("Intervals", f"{100 - 100 * alpha:.6g}% {kind}")]
        return Summary(f"{title}: {sheet.quantity}", facts, tables, notes)

    def __repr__(self) -> str:
        return self._summary(_ALPHA, None, _MOST_SHOWN).as_text()

    def _repr_html_(self) -> str:
        return self._summary(_ALPHA, None, _MOST_SHOWN).as_html()


def _tables(sheet: Sheet, columns: dict[str, list[str]], most: int) -> list[Table]:
    """A table for each group of `by`. Groups that each have the same one contrast, as two arms do, share a table."""
    texts = sheet.labels.map(value_text)
    names = [", ".join(row) or "overall" for row in texts[sheet.compared].to_numpy()]
    settings = [", ".join(map(" = ".join, zip(sheet.by, row, strict=True))) for row in texts[sheet.by].to_numpy()]
    if sheet.weights is not None and sheet.by and len(set(names)) == 1:
        lines = list(zip(settings, *columns.values(), strict=True))
        return [Table(names[0], list(columns), lines[:most])]
    lines = list(zip(names, *columns.values(), strict=True))
    compared = ", ".join(sheet.compared) if sheet.weights is None else "Contrast"
    tables = []
    for group in sheet.groups:
        setting = settings[group.rows[0]]
        heading = f"{compared} ({setting})" if compared and setting else compared or setting
        tables.append(Table(heading, list(columns), [lines[row] for row in group.rows if row < most]))
    return tables


def _printed(frame: pd.DataFrame, alpha: float) -> dict[str, list[str]]:
    """The columns as text, by their headings."""
    se = frame["se"]
    is_normal = "df" not in frame or not np.isfinite(frame["df"]).any()
    columns = {"Estimate": number_column(frame["estimate"], se), "SE" if "df" in frame else "SD": number_column(se)}
    if not is_normal:
        columns["df"] = [df_text(df, 1).removesuffix(".0") for df in frame["df"]]
    columns[f"{100 * alpha / 2:.6g}%"] = number_column(frame["lower"], se)
    columns[f"{100 - 100 * alpha / 2:.6g}%"] = number_column(frame["upper"], se)
    if "pvalue" in frame:
        if "df" in frame:
            columns["z" if is_normal else "t"] = ["" if math.isnan(t) else f"{t:z.2f}" for t in frame["statistic"]]
        columns["p"] = [p_value_text(p) for p in frame["pvalue"]]
    return columns
