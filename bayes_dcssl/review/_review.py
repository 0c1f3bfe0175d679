"""A review as it comes back, and how far its readers agree.

References
----------
Bland and Altman (1986), The Lancet 327, 307-310.
Fleiss, Cohen and Everitt (1969), Psychological Bulletin 72, 323-327.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_dcssl._support._arrays import Ints
from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import DataError, check_level, listing_doubts, naming
from bayes_dcssl._support._files import write_csv
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._onsets import Event, Roles
from bayes_dcssl.data._readings import ChartReadings, in_iso
from bayes_dcssl.data._records import INDEX
from bayes_dcssl.data._table import answering, as_frame, find, find_id, sheet_keys
from bayes_dcssl.data._words import BLANK, without_blank
from bayes_dcssl.frequentist._influence import ReviewDesign
from bayes_dcssl.io._plans import Plan, chances_under, plans_of
from bayes_dcssl.io._read import read_table
from bayes_dcssl.io._text import Request
from bayes_dcssl.review._accuracy import agreement_of, of_means, proportion


class Sheet(pd.DataFrame):
    """A DataFrame for someone to fill in."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as a new CSV file, with no text that a spreadsheet would run."""
        target = Path(path).expanduser()
        if target.exists() or target.suffix.lower() != ".csv":
            raise DataError(f"Name a new .csv file, as an old one may hold answers, not {path!r}.")
        write_csv(self.set_index(self.columns[0]), target)


class Review(ChartReadings, Displayed):
    """The readings of some charts, for ``review=`` in a `Cohort` or a `Warehouse`.

    Parameters
    ----------
    sheet : DataFrame, path, or a list of those
        A row for each reading. A blank row is a chart that was drawn and never came back.
    outcome : str, (str, str) or Interval
        As in `Cohort`. A date may have unknown parts, as in ``2017-99-99`` or ``UN-UNK-2017``, and
        a prevalent onset may have its real date. An onset with no date is undated.
    id : str
        The column of patients. By default it is ``id`` or REDCap's ``record_id``.
    reviewer : str, optional
        The column of readers, if any chart has several.
    adjudicator : str or list of str, optional
        The readers whose reading stands, or a yes/no column that marks such readings.
    codes : mapping, optional
        As in `Cohort`.
    plan : ReviewPlan, DataFrame, path, or a list of those, optional
        The plan of each wave, if the sheets do not name them. It tells the chances of review, and
        which charts never came back.
    close : float, optional
        Dates within so many days become one interval, by default 90. For numbers it is in their
        own unit, by default a quarter.
    date_format, encoding, decimal, worksheet : optional
        As for `read_cohort`, in which the last is ``sheet``.

    Notes
    -----
    In REDCap's export, the instances of a repeated form are its readers, and so are the records
    ``17--1`` and ``17--2`` of double entry, whose merged record stands. A form that is marked
    incomplete is no reading. The sheet's other columns are chart covariates, as in a `Warehouse`.
    """

    @listing_doubts()
    def __init__(
        self,
        sheet: Any,
        outcome: Event,
        *,
        id: str | None = None,
        reviewer: str | None = None,
        adjudicator: Any = None,
        codes: Mapping[Any, str] | None = None,
        plan: Any = None,
        close: float | None = None,
        date_format: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        worksheet: str | int | None = None,
    ) -> None:
        if not (close is None or (isinstance(close, Real) and close >= 0)):
            raise DataError(f"close is a number of days, such as 30, not {close!r}.")
        roles, sources = Roles([outcome]), _listed(sheet)
        request = Request([*roles.times, *roles.statuses], id, roles, without_blank(codes)[0])
        how: Any = {"encoding": encoding, "decimal": decimal, "sheet": worksheet}
        with naming("the review"):
            table, id = _as_one([_read(x, request, how) for x in sources], sources, roles)
            super().__init__(table, outcome, id, reviewer, adjudicator, codes, close, date_format)
        plans = [Plan.of(x) for x in _listed(plan)] or plans_of(table, self.drawn, sources)
        self.drawn = self.drawn.append([x.chosen for x in plans]).unique()
        self.chances = chances_under(plans, self.drawn)

    def agreement(self, *, level: float = 0.95) -> pd.DataFrame:
        """How far the first two readers of a chart agree, before any adjudication.

        Returns
        -------
        pandas.DataFrame
            ``metric``, ``estimate``, ``lower`` and ``upper``. ``agreement`` and Cohen's unweighted
            ``kappa`` are of the status. Where both gave a date, ``same_date`` is the share that are
            equal, and the ``median_gap``, ``mean_difference`` and ``sd_of_differences`` are in
            days, or for numbers in their own unit. A year or a month is taken at its middle.
        """
        check_level(level)
        one, other = self._pairs()
        if len(one) < 2:
            raise DataError("Agreement needs charts with two readers. Name them with reviewer=.")
        z, status = special.ndtri((1 + level) / 2), self.table["status"].to_numpy()
        charts = ReviewDesign.of_charts(len(one), None)
        rows = dict(agreement_of(status[one], status[other], charts, z))
        times = self.bounds().mean(axis=0)
        if len(gaps := pd.Series(times[other] - times[one]).dropna().to_numpy()) > 1:
            charts = ReviewDesign.of_charts(len(gaps), None)
            rows["same_date"] = proportion(gaps == 0, charts, z)
            limits = stats.quantile_test(np.abs(gaps)).confidence_interval(level)
            rows["median_gap"] = np.array([np.median(np.abs(gaps)), np.nan, *limits])
            rows["mean_difference"] = of_means(lambda m: m[0], [gaps], charts, z)
            moments = [gaps, gaps**2]
            spread = of_means(lambda m: np.sqrt(m[1] - m[0] ** 2), moments, charts, z).clip(min=0)
            rows["sd_of_differences"] = spread * np.sqrt(len(gaps) / (len(gaps) - 1))
        table = pd.DataFrame(rows, ["estimate", "se", "lower", "upper"]).T.drop(columns="se")
        return Labels().attach(table.rename_axis("metric").reset_index(), level)

    def _pairs(self) -> tuple[Ints, Ints]:
        """The rows of the first two readings of each chart, with the readers in a fixed order."""
        table = self.table[(self.table["status"] != BLANK) & ~self.table["final"]]
        table = table.groupby("key").head(2).sort_values(["key", "reader"])
        rows = table.index[table.duplicated("key", keep=False)].to_numpy()
        return rows[::2], rows[1::2]

    @property
    def to_adjudicate(self) -> Sheet:
        """A row for each patient whose readers differ, with their readings. It has ``save(path)``.

        Once its outcome is filled in, give it to `Review` with the first sheet.
        """
        own = self.table["key"].isin(self.differing()).to_numpy() & self.standing
        table, cells = self.table[own], self.sheet[self._columns][own]
        said = [", ".join(map(str, x.dropna())) for _, x in cells.astype(object).iterrows()]
        names = [f"reading {k + 1}" for k in table.groupby("key").cumcount()]
        readings = pd.Series(said, [table["key"], names], dtype=object).unstack()
        readings = readings.reindex(keys := table["key"].unique())
        first = ~table["key"].duplicated().to_numpy()
        ids = self.ids[own][first]
        is_entered_twice = (sheet_keys(ids) != keys).any()
        columns = {self.ids.name: keys if is_entered_twice else ids.array}
        columns[self._reviewer or "reader"] = self._adjudicator
        context = [x for x in ("first_visit", INDEX, "last_visit") if x in self.sheet]
        columns |= {x: self.sheet[x][own][first].array for x in context}
        columns |= {x: readings[x].array for x in readings} | dict.fromkeys(self._columns, "")
        return Sheet(columns | ({} if self._flag is None else {self._flag: 1}))

    def _page(self) -> Page:
        is_read = self.table["status"] != BLANK
        title = f"Review of {len(self.drawn):,} charts, with {is_read.sum():,} readings"
        lost = len(self.drawn.difference(self.table["key"][is_read]))
        notes = [f"{lost:,} charts have no reading."] * bool(lost)
        if count := len(self.differing()):
            notes.append(f"The readers of {count:,} differ. See .to_adjudicate.")
        is_twice = len(self._pairs()[0]) > 1
        table = self.agreement().set_index("metric") if is_twice else pd.DataFrame()
        return Page(title, table, notes)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def _read(source: Any, request: Request, how: Mapping[str, Any]) -> tuple[pd.DataFrame, Any]:
    """One sheet, and its column of ids, which in a file is read as text."""
    is_file = isinstance(source, str | os.PathLike)
    try:
        sheet = read_table(source, request, **how) if is_file else as_frame(source).copy()
    except DataError as error:
        raise DataError(re.sub(r"\bsheet=", "worksheet=", str(error))) from None
    # With labels for headers, REDCap calls every form's flag "Complete?".
    sheet.columns = [f"{x}.{k}" if x == "Complete?" else x for k, x in enumerate(sheet)]
    if request.id is not None:
        return sheet, request.id
    name = "record_id" if answering(sheet.columns, "record_id") else "id"
    return _read(source, replace(request, id=name), how) if is_file else (sheet, name)


def _as_one(
    sheets: list[tuple[pd.DataFrame, Any]], sources: list[Any], roles: Roles
) -> tuple[pd.DataFrame, Any]:
    """Several sheets, each perhaps from a locale of its own, with rows that say whose they are."""
    if not sum(len(x) for x, _ in sheets):
        raise DataError("There are no rows. Give one for each reading.")
    if len(sheets) == 1:
        return sheets[0]
    names: list[Any] = []  # each column as it is first spelled
    parts, id = [], find_id(*sheets[0]).name
    are_alike = len({find_id(*x).dtype for x in sheets}) == 1
    for k, ((sheet, name), source) in enumerate(zip(sheets, sources, strict=True), 1):
        ids = find_id(sheet, name)
        met = (find(sheet, x).name for x in names if answering(sheet.columns, x))
        sheet = sheet.rename(columns={x: names[answering(names, x)[0]] for x in met})
        names += [x for x in sheet if x not in names]
        own = sheet.columns[answering(sheet.columns, ids.name)]
        sheet = sheet.drop(columns=own, errors="ignore").assign(**in_iso(sheet, roles.times))
        sheet.insert(0, id, ids.array if are_alike else sheet_keys(ids).array)
        whose = Path(source).name if isinstance(source, str | os.PathLike) else f"sheet {k}"
        parts.append(sheet.set_axis([f"{x} of {whose}" for x in sheet.index]))
    are_lines = all(x.index.name == "line" for x, _ in sheets)
    return pd.concat(parts).rename_axis("line" if are_lines else None), id
