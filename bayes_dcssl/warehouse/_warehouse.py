"""A warehouse of long tables, and the cohorts that it gives."""

import inspect
import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats
from bayes_dcssl._support._display import Page
from bayes_dcssl._support._errors import (
    DataError,
    check_count,
    doubt,
    independently,
    listing_doubts,
    suggestion,
)
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.data._changes import TIME
from bayes_dcssl.data._clock import check_formats
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._onsets import Event
from bayes_dcssl.data._readings import RECORDED, ChartReadings
from bayes_dcssl.data._records import INDEX
from bayes_dcssl.data._table import answering, as_frame, find_id, keys_of
from bayes_dcssl.data._words import confirmation
from bayes_dcssl.io._text import Request
from bayes_dcssl.warehouse._codes import Codes
from bayes_dcssl.warehouse._dates import EVERY_COLUMN
from bayes_dcssl.warehouse._index import WASHOUT, IndexRule
from bayes_dcssl.warehouse._omop import omop_tables
from bayes_dcssl.warehouse._reduction import BASELINE_END, SUFFIXES, Reading, Reducer, eligible
from bayes_dcssl.warehouse._review import REVIEWED, Sheets, joined_readings, make_sheet
from bayes_dcssl.warehouse._sources import Database, FileOptions, is_path, querying
from bayes_dcssl.warehouse._tables import Columns, meds_tables, plain_tables, sources_of

_OWN_COLUMNS = "id", "birth", "first_visit", "last_visit", "death", "visits", BASELINE_END, REVIEWED
_OWN_OPTIONS = "window", "origin", "id"
_OF_FILES = "encoding", "decimal", "sheet", "catalog"


# The days by which a chart may run past the last event in the tables.
_CHARTS_OUTLAST = 730


class WarehouseCohort(Cohort):
    """A cohort from a `Warehouse`."""

    _attrition: pd.DataFrame
    _notes: list[str]

    def __init__(
        self,
        attrition: pd.DataFrame,
        notes: list[str],
        *args: Any,
        stopped: Floats | float = 0.0,
        stops: Floats | None = None,
        **roles: Any,
    ) -> None:
        """Follow-up ends by design at any `stops`, so no later time counts for death either."""
        vars(self).update(_attrition=attrition, _notes=notes, _stopped=stopped)
        super().__init__(*args, **roles)
        lost = attrition["patients"].loc[:"in the cohort"].iloc[1:-1]
        steps = (*((str(k), int(x)) for k, x in lost.items()), *self._records.left_out)
        until = self._records.alive_until
        if until is not None and stops is not None:
            until = np.minimum(until, stops[self._index])
        vars(self).update(_records=replace(self._records, left_out=steps, alive_until=until))

    @property
    def attrition(self) -> pd.DataFrame:
        """By reason, the ``patients``, the ``labeled`` among them, and the ``events`` left out."""
        return self._records.labels.attach(self._attrition.copy())

    def _page(self) -> Page:
        page = super()._page()
        total = concealed(self.attrition).loc["in the tables", "patients"]
        shown = total if isinstance(total, str) else f"{total:,}"
        note = f"The tables have {shown} patients. See .attrition for what was left out."
        count = self._records.labels.count
        own = [
            re.sub(r"^[\d,]+", lambda n: count(int(n[0].replace(",", ""))), x) for x in self._notes
        ]
        return replace(page, notes=[*page.notes, *own, note])


class Warehouse:
    """Long tables of health records, which are only ever read.

    Each table is a DataFrame, a file that `read_cohort` reads, or an Ibis table. Given Ibis tables,
    the queries run in their database.

    Parameters
    ----------
    patients : DataFrame
        ``id``, ``birth``, perhaps ``death``, and any other columns, which are kept.
    events : DataFrame, folder, or a list or mapping of those
        ``id``, ``date``, ``code``, and perhaps ``value``, ``unit``, ``operator``, ``result``,
        ``end``, ``domain`` and ``vocabulary``. A mapping's names are the domains. Parquet and large
        CSV files are not loaded into memory.
    periods : DataFrame, optional
        ``id``, ``start`` and ``end`` of each period of observation, such as enrolment.
    columns : mapping, optional
        Your names for those columns, such as ``{"id": "MRN", "date": ["dx_date", "rx_date"]}``.
    visits : Codes, optional
        The events that are visits. Without `periods`, a record runs from the first to the last.
    gap_days : int
        A record ends where over so many days lie between two periods of observation.
    date_format : str or mapping, optional
        The ``strftime`` format of dates, where it is not evident, or one for each of some columns.
    placeholders : value, list or mapping, optional
        Dates and values that stand for a blank, such as ``["1900-01-01", -999]``. A mapping gives
        them by column or by covariate, and an empty list says that there are none.
    encoding, decimal, sheet, catalog : optional
        As for `read_cohort`. Each may be a mapping by table, such as ``{"review": "Wave 2"}``.

    Notes
    -----
    In a mapping of events, a table with no ``code`` has its name for one. Numbered columns such as
    ``code2`` are all read, and so is a cell such as ``I10;F17.210``. In `columns`, None says that
    there is none. Dates are calendar days, and a year or a month is taken at its middle. A
    database's dates that are text must be written as 2020-12-31, or have a `date_format`.

    An event before the first visit makes a surrogate left-censored. As OHDSI's Themis conventions
    allow, a death with an event over 60 days later counts as none, and of several deaths the latest
    is taken.
    """

    def __init__(
        self,
        patients: Any,
        events: Any,
        *,
        periods: Any = None,
        columns: Mapping[str, Any] | None = None,
        visits: Codes | None = None,
        gap_days: int = 0,
        date_format: Any = None,
        placeholders: Any = None,
        encoding: Any = None,
        decimal: Any = None,
        sheet: Any = None,
        catalog: Any = None,
    ) -> None:
        files = self._set_up(
            visits=visits, gap_days=gap_days, date_format=date_format, placeholders=placeholders,
            encoding=encoding, decimal=decimal, sheet=sheet, catalog=catalog,
        )  # fmt: skip
        self._columns = columns
        with querying(), listing_doubts():
            database = Database(sources_of(patients, events, periods), files)
            self._tables = plain_tables(database, patients, events, periods, Columns(columns))

    @classmethod
    def from_omop(
        cls,
        source: Any,
        *,
        database: str | tuple[str, str] | None = None,
        date_format: Any = None,
        placeholders: Any = None,
        **options: Any,
    ) -> Self:
        """The tables of the OMOP Common Data Model, version 5.

        Parameters
        ----------
        source : path, Ibis connection or mapping
            A folder with a file or a folder for each table, a database, or frames by name.
        database : str or (str, str), optional
            The connection's schema, or its catalog and schema.
        date_format, placeholders, **options
            As for `Warehouse`, but for `periods` and `columns`.

        Notes
        -----
        ``person`` and ``observation_period`` must exist. Each row of the tables of visits,
        conditions, drugs and their eras, procedures, devices, measurements and observations is an
        event on its first day, in the domain ``"visit"``, ``"condition"`` and so on. A source
        concept matches by its id. Periods that overlap or touch are one, and one with no end runs
        to the last event. A "history of" observation left-censors the concept in its value. A birth
        year alone is 15 June. Gender, race and ethnicity become words, and the other columns of
        ``person`` are kept. Without rows in ``concept_ancestor``, a covariate needs
        ``descendants=False``.
        """
        warehouse = cls.__new__(cls)
        files = warehouse._set_up(date_format=date_format, placeholders=placeholders, **options)
        with querying(), listing_doubts():
            warehouse._tables = omop_tables(source, database, files)
        return warehouse

    @classmethod
    def from_meds(cls, source: Any, **options: Any) -> Self:
        """A data set in the Medical Event Data Standard.

        Parameters
        ----------
        source : path, DataFrame or Ibis expression
            Its folder, or its events.
        **options
            As for `Warehouse`, but for `periods` and `columns`.

        Notes
        -----
        A fact with no time becomes a column, so ``SEX//F`` gives ``sex``. Codes keep their
        prefixes, as in ``Codes("ICD10CM/E11*")``.
        """
        warehouse = cls.__new__(cls)
        files = warehouse._set_up(**options)
        with querying(), listing_doubts():
            warehouse._tables = meds_tables(Database(sources_of(source), files), source)
        return warehouse

    def _set_up(self, **options: Any) -> FileOptions:
        files = FileOptions({name: options.pop(name, None) for name in _OF_FILES})
        known = inspect.signature(Reading).parameters
        for name in options.keys() - known:
            raise DataError(f"There is no {name}= here. {suggestion(name, [*known, *_OF_FILES])}")
        given = options.pop("placeholders", None)
        by_column = given if isinstance(given, Mapping | None) else {EVERY_COLUMN: given}
        self._reading, self._columns = Reading(placeholders=_merged(by_column), **options), None
        check_formats(self._reading.date_format)
        check_count("gap_days", self._reading.gap_days, 0)
        if not isinstance(self._reading.visits, Codes | None):
            raise DataError("visits= takes Codes, as in Codes('visit') or Codes('*', but='note').")
        return files

    def cohort(
        self,
        surrogates: Mapping[str, Codes] | None = None,
        covariates: Mapping[str, Codes] | None = None,
        review: Any = None,
        outcome: Event | None = None,
        *,
        changes: Any = None,
        baseline_days: int | tuple[int, int] = (365, 0),
        min_age: float = 0,
        min_years: float = 0,
        min_visits: int = 0,
        plan: Any = None,
        index: Any = None,
        washout_days: int = WASHOUT,
        exclude: Mapping[str, Codes] | None = None,
        on_treatment: int | None = None,
        **options: Any,
    ) -> WarehouseCohort:
        """Reduce the tables to one row a patient, on the age scale or in years since an index.

        Parameters
        ----------
        surrogates : mapping of str to Codes
            Each gives the age at its first day, and how often it recurred.
        covariates : mapping of str to Codes
            Each gives its first value in the baseline. With no value, or with bounds on them, it
            gives 1 if there was such an event, and 0 if not. A fit that uses one starts when the
            baseline ends.
        review : Review, DataFrame or list of DataFrames, optional
            A sheet has ``id`` and the columns of the `outcome`, for the reviewed patients alone.
        outcome : (str, str), str or Interval
            As in `Cohort`. Its times are dates, or years of age or since any index. A blank is no
            answer, unless ``codes={"": "right"}`` says that it is no onset.
        changes : mapping of str to Codes
            Covariates that change. Each is its latest value, or with none, is 0 until its first day
            and then 1, until its events end if they do. It may also be a table, as in `Cohort`.
        baseline_days : int or (int, int)
            The baseline is the first so many days of each record. A pair is the days before and
            after the start. Nothing is observed before it, so the first is used only beside a 0.
        min_age, min_years, min_visits : float
            The least age at the first visit, length of record and number of days with a visit.
        plan : ReviewPlan, DataFrame or list of those, optional
            The plans of the review's waves, if they are not found from its sheets.
        index : Codes, DataFrame, or a mapping of arms to those, optional
            Follow-up starts at each patient's first event of any arm. A table has ``id``,
            ``index_date``, and perhaps ``arm`` and ``end``, or is the ``cohort`` table of ATLAS.
            The frame then has ``index_date``, ``arm``, and the ``age`` then, which `min_age` is of.
            A covariate is its latest value in the `baseline_days` up to and on that date.
        washout_days : int
            The days of record that a patient needs before the index.
        exclude : mapping of str to Codes, optional
            By reason, events that leave a patient out if they come on or before the index.
        on_treatment : int, optional
            Follow-up ends so many days after the arm's events do, or after one of another arm.
        **options
            Others of `Cohort`, such as ``codes``, ``deaths_known_until`` or ``entry``. A single
            ``date_format`` or list of ``placeholders`` is for the review.

        Returns
        -------
        WarehouseCohort

        Notes
        -----
        The review's other columns are chart covariates. One with the name of a covariate, such as
        ``smoker``, is its true value, and the warehouse's becomes the stand-in ``smoker_recorded``.
        A review is refused if it has a patient who is not in the tables, or a ``last_visit`` that
        the record has since outgrown.
        """
        tables, files = self._tables, self._tables.database.files
        if is_path(changes):
            changes = files.read(changes, "changes", Request([TIME], "id"))
        is_table = hasattr(changes, "columns")
        signs, values, paths = _checked(surrogates, covariates, None if is_table else changes)
        least: Any = {"min_age": min_age, "min_years": min_years, "min_visits": min_visits}
        options = {name: x for name, x in options.items() if x is not None or name == "death"}
        _check_options(review, outcome, least, options)
        rule = IndexRule.read(index, washout_days, exclude, on_treatment)
        if rule and (min_years or min_visits or np.ravel(baseline_days)[1:].any()):
            raise DataError(
                "With index=, min_years=, min_visits= and a baseline after it would choose "
                "patients by their future. Use washout_days=, and one number for baseline_days=."
            )
        days, named = _length_of(baseline_days), self._reading.placeholders
        if isinstance(options.get("placeholders"), Mapping):
            named = options["placeholders"] = _merged(named, options["placeholders"])
        reading = replace(self._reading, placeholders=named)
        options = options | {"placeholders": options.get("placeholders", named)}
        steps: Any = {
            "tables": lambda: Reducer(tables, reading, signs, values, paths, index=rule).reduce(
                days
            )
        }
        if review is not None and not isinstance(review, ChartReadings):
            steps["review"] = partial(Sheets, review, outcome, options, files, self._columns)
        with tables.database.reducing(), listing_doubts():
            if tables.unread_deaths and "death" not in options:
                doubt(tables.unread_deaths)
            found = independently(steps)
            reduction, frame = found["tables"], found["tables"].frame
            reviewed = np.zeros(len(frame), dtype=bool)
            if (sheets := found.get("review")) is not None:
                frame, reviewed = sheets.joined(frame, reduction.lives, plan)
                options = sheets.options(reading.date_format)
            elif review is not None:
                frame, reviewed = joined_readings(review, frame, reduction.lives, options)
        kept, attrition = eligible(reduction, reviewed, **least)
        if isinstance(review, ChartReadings):
            options["review"] = review.without(frame["id"][~kept])
        changes = as_frame(changes) if is_table else reduction.changes
        if changes is not None:
            left_out = keys_of(find_id(changes, "id")).isin(keys_of(frame["id"][~kept]))
            options["changes"] = changes[~left_out]
        derived = ["birth", *(x + RECORDED * (x + RECORDED in frame) for x in values), *paths]
        others = [*(x for x in frame if x not in ["death", *derived]), *[TIME] * is_table]
        others += list(review.sheet) if isinstance(review, ChartReadings) else []
        # What the tables have settled is not asked again of the columns that they gave.
        confirmed = ["death"] * ("death" in frame and confirmation(named, "death") is None)
        own = options["placeholders"]
        if not isinstance(own, Mapping):
            own = dict.fromkeys(review.sheet, own)
        options["placeholders"] = _of_columns(named | own, others) | {
            x: [] for x in derived + confirmed
        }
        options.setdefault("date_format", _of_columns(reading.date_format, others))
        roles: dict[str, Any] = {
            "death": "death" if "death" in frame else None,
            "time_label": "Age",
            "time_unit": "years",
            "auxiliary": reduction.auxiliary if signs else (),
            "known_from": dict.fromkeys([*values, *derived[1:]], BASELINE_END)
            | dict.fromkeys(reduction.auxiliary, "last_visit"),
        }
        stopped, origin, stops = np.where(reduction.lives.has_gap[kept], np.inf, 0), "birth", None
        gaps = "Each record runs from its first visit to its last. Only periods= can show a gap."
        if tables.periods:
            gaps = f"{np.count_nonzero(stopped):,} records end at their first gap in observation."
        if (start := reduction.index) is not None:
            end = np.nanmax(reduction.records.last) + _CHARTS_OUTLAST
            stopped, origin = reduction.lives.age(end)[kept], INDEX
            stops = reduction.lives.age(start.stop)[kept]
            if "death" not in frame and np.isfinite(reduction.records.death).any():
                options.pop("deaths_known_until", None)  # every death followed a stop
            roles["time_label"] = "Time since the index"
            roles["known_from"] = dict.fromkeys(reduction.auxiliary, "last_visit")
            options["placeholders"] = {x: [] for x in [INDEX, "age", *signs]} | options[
                "placeholders"
            ]
        return WarehouseCohort(
            attrition, [gaps, *reduction.notes],
            frame[kept].reset_index(drop=True), outcome, {x: x for x in signs},
            ("first_visit", "last_visit"), origin=origin, id="id", stopped=stopped, stops=stops,
            **roles | options,
        )  # fmt: skip

    def review_sheet(self, patients: Any, path: Any = None, *, index: Any = None) -> pd.DataFrame:
        """A sheet for the reviewers, with each patient's window and no hint of their codes.

        Parameters
        ----------
        patients : ReviewPlan, DataFrame, path or sequence
            The result of `choose_charts`, also as a copy or a file, or any ids, which are sorted.
        path : str or path, optional
            A CSV file to write. One that exists is never replaced. A plan with unequal chances is
            written beside it, where `cohort` finds it. Keep that file from the reviewers.
        index : optional
            As in `cohort`, if `patients` is not a plan or a table that has ``index_date``.

        Returns
        -------
        pandas.DataFrame
            ``id``, the dates ``first_visit`` and ``last_visit``, and a blank ``onset``. If the
            chances are unequal, ``plan`` names their plan. New users have their ``index_date``, and
            never their arm.
        """
        target = None if path is None else Path(path).expanduser()
        if target is not None and (target.exists() or target.suffix.lower() != ".csv"):
            raise DataError(
                f"path must name a new .csv file, since an old one may hold reviewers' work, not "
                f"{str(target)!r}."
            )
        with self._tables.database.reducing(), listing_doubts():
            rule = IndexRule.read(index, WASHOUT, None, None)
            reduction = Reducer(self._tables, self._reading, {}, {}, {}, index=rule).reduce(0)
        return make_sheet(
            patients, reduction.frame["id"], reduction.records, reduction.index, target
        )


def _merged(*placeholders: Any) -> dict[str, list[Any]]:
    """By column, those of all. An empty text among them stands for an empty list."""
    out: dict[str, list[Any]] = {}
    for name, given in (pair for each in placeholders for pair in (each or {}).items()):
        own = list(given) if types.is_list_like(given) else [given]
        out.setdefault(name, []).extend(own or [""])
    return out


def _of_columns(given: Any, names: list[str]) -> dict[str, Any]:
    """The part of any mapping by column that is for these."""
    pairs = given.items() if isinstance(given, Mapping) else ()
    return {k: x for k, x in pairs if answering(names, k)}


def _checked(*given: Any) -> list[dict[str, Codes]]:
    """The surrogates, covariates and changes, whose columns need names of their own."""
    out: list[Any] = [{} if each is None else each for each in given]
    for each in out:
        if not isinstance(each, Mapping) or not all(
            isinstance(k, str) and isinstance(x, Codes) for k, x in each.items()
        ):
            raise DataError("Give the Codes by name, as in {'dx': Codes('E11*')}.")
    surrogates, covariates, changes = out
    if TIME in changes:
        raise DataError(f"{TIME!r} is when a change happens. Give the covariate another name.")
    of_surrogates = [name + suffix for name in surrogates for suffix in ("", *SUFFIXES)]
    names = pd.Index([*_OWN_COLUMNS, *of_surrogates, *covariates, *changes])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise DataError(f"The cohort would have two columns {twice!r}. Choose another name.")
    return [dict(each) for each in out]


def _length_of(days: Any) -> int:
    pair = list(days) if types.is_list_like(days) else [days, 0]
    if len(pair) != 2:
        raise DataError(f"baseline_days is a number of days, such as 365, not {days!r}.")
    for each in pair:
        check_count("baseline_days", each, 0)
    return int(pair[1] or pair[0])


def _check_options(review: Any, outcome: Any, least: Any, options: Mapping[str, Any]) -> None:
    if (review is None or isinstance(review, ChartReadings)) != (outcome is None):
        raise DataError("Give a sheet with its outcome=, or a Review alone, or as yet neither.")
    for name, value in least.items():
        if not (isinstance(value, numbers.Real) and 0 <= float(value) < np.inf):
            raise DataError(f"{name} must be a number that is not negative, not {value!r}.")
    if review is None and not isinstance(options.get("placeholders"), Mapping | None):
        raise DataError("placeholders= here is for the review. Give the tables' to the Warehouse.")
    known = set(inspect.signature(Cohort).parameters) - {"frame", "review", *_OWN_OPTIONS}
    if unknown := options.keys() - known:
        name = min(unknown)
        hint = suggestion(name, [*known, "baseline_days", "plan", *least])
        if name in _OWN_OPTIONS:
            hint = "The warehouse sets it."
        elif name in inspect.signature(Warehouse).parameters:
            hint = "Give it to the Warehouse."
        raise DataError(f"cohort() has no {name}=. {hint}")
