"""A warehouse of long tables, and the cohorts that it gives."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._display import Page
from bayes_dcssl._support._errors import DataError, check_count, suggestion
from bayes_dcssl._support._export import write_csv
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._table import as_frame, find, find_id, flags, keys_of
from bayes_dcssl.data.columns._new_values import TIME
from bayes_dcssl.data.columns._roles import Event
from bayes_dcssl.data.times._precision import DAYS_A_YEAR
from bayes_dcssl.data.warehouse._codes import Codes
from bayes_dcssl.data.warehouse._eligibility import check_least, eligible
from bayes_dcssl.data.warehouse._omop import omop_tables
from bayes_dcssl.data.warehouse._placeholders import blank_placeholders
from bayes_dcssl.data.warehouse._plain import plain_tables
from bayes_dcssl.data.warehouse._reduction import SUFFIXES, Reducer
from bayes_dcssl.data.warehouse._review import REVIEWED, places_of, with_review

_OWN_COLUMNS = "id", "birth", "first_visit", "last_visit", "death", "visits", REVIEWED
_OWN_OPTIONS = "window", "origin", "id"


class WarehouseCohort(Cohort):
    """A cohort from a `Warehouse`."""

    _attrition: pd.DataFrame
    _notes: list[str]

    def __init__(self, attrition: pd.DataFrame, notes: list[str], *args: Any, **roles: Any) -> None:
        super().__init__(*args, **roles)
        vars(self).update(_attrition=attrition, _notes=notes)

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
        return replace(page, notes=[*page.notes, note, *own])


class Warehouse:
    """Long tables of health records, which are only ever read.

    Parameters
    ----------
    patients : DataFrame, path or Ibis table
        ``id``, ``birth``, perhaps ``death``, and any other columns, which are kept.
    events : DataFrame, path or Ibis table
        ``id``, ``date``, ``code``, and perhaps ``value`` and ``unit``. A CSV or Parquet file, or a
        folder of Parquet files, is not loaded into memory. Given Ibis tables, the queries run in
        their database.
    date_format : str, optional
        The ``strftime`` format of dates that are not written as 2020-12-31.
    placeholders : list, optional
        Dates and values that stand for a blank, such as ``["1900-01-01", -999]``.
    """

    def __init__(
        self,
        patients: Any,
        events: Any,
        *,
        date_format: str | None = None,
        placeholders: Any = None,
    ) -> None:
        tables = plain_tables(patients, events, date_format)
        self._tables = blank_placeholders(tables, placeholders)

    @classmethod
    def from_omop(
        cls,
        source: Any,
        *,
        database: str | tuple[str, str] | None = None,
        date_format: str | None = None,
        placeholders: Any = None,
    ) -> Self:
        """The tables of the OMOP Common Data Model, version 5.

        Parameters
        ----------
        source : path, Ibis connection or mapping
            A folder with a CSV or Parquet file for each table, a database, or frames by name.
        database : str or (str, str), optional
            The connection's schema, or its catalog and schema.
        date_format, placeholders
            As for `Warehouse`.
        """
        warehouse = cls.__new__(cls)
        tables = omop_tables(source, database, date_format)
        warehouse._tables = blank_placeholders(tables, placeholders)
        return warehouse

    def cohort(
        self,
        surrogates: Mapping[str, Codes] | None = None,
        covariates: Mapping[str, Codes] | None = None,
        review: Any = None,
        outcome: Event | None = None,
        *,
        changes: Any = None,
        baseline_days: tuple[int, int] = (365, 0),
        min_age: float = 0,
        min_years: float = 0,
        min_visits: int = 0,
        **options: Any,
    ) -> WarehouseCohort:
        """Reduce the tables to one row a patient, on the age scale.

        Parameters
        ----------
        surrogates : mapping of str to Codes
            Each gives the age at its first day, and how often it recurred.
        covariates : mapping of str to Codes
            Each gives its value nearest to the first visit. With no value, or with bounds on them,
            it gives 1 if there was such an event, and 0 if not.
        review : DataFrame or path, optional
            ``id`` and the columns of the `outcome`, for the reviewed patients alone.
        outcome : (str, str), str or Interval
            As in `Cohort`. Its times are dates, or ages in years.
        changes : mapping of str to Codes
            Covariates that change. Each is its latest value, or with none, is 0 until its first day
            and then 1. It may also be a table, as in `Cohort`.
        baseline_days : (int, int)
            Covariates are from so many days before the first visit to so many after it.
        min_age, min_years, min_visits : float
            The least age at the first visit, length of record and number of days with a visit.
        **options
            Others of `Cohort`, such as ``codes``, ``deaths_known_until`` or ``entry``. Any
            ``date_format`` or ``placeholders`` is for the review.

        Returns
        -------
        WarehouseCohort
        """
        is_table = hasattr(changes, "columns")
        signs, values, paths = _checked(surrogates, covariates, None if is_table else changes)
        _check_options(review, outcome, baseline_days, options)
        check_least(min_age=min_age, min_years=min_years, min_visits=min_visits)
        reduction = Reducer(self._tables).reduce(signs, values, paths, baseline_days)
        frame = reduction.frame
        reviewed = np.zeros(len(frame), dtype=bool)
        if review is not None:
            frame, options = with_review(frame, review, outcome, options)
            reviewed = flags(find(frame, options["labeled"]))
        kept, attrition = eligible(reduction, reviewed, min_age, min_years, min_visits)
        roles: dict[str, Any] = {
            "death": "death" if "death" in frame else None,
            "time_label": "Age",
            "time_unit": "years",
            "auxiliary": reduction.auxiliary if signs else (),
        }
        changes = as_frame(changes) if is_table else reduction.changes
        if changes is not None:
            left_out = keys_of(find_id(changes, "id")).isin(keys_of(frame["id"][~kept]))
            roles["changes"] = changes[~left_out]
        return WarehouseCohort(
            attrition, reduction.notes, frame[kept].reset_index(drop=True), outcome,
            {x: x for x in signs}, ("first_visit", "last_visit"), origin="birth", id="id",
            **roles | options,
        )  # fmt: skip

    def review_sheet(self, patients: Any, path: Any = None) -> pd.DataFrame:
        """A sheet for the reviewers, with each patient's window and no hint of their codes.

        Parameters
        ----------
        patients : ReviewPlan or sequence
            The result of `choose_charts`, whose random order is kept, or ids, which are sorted.
        path : str or path, optional
            A CSV file to write. One that exists is never replaced.

        Returns
        -------
        pandas.DataFrame
            ``id``, the dates ``first_visit`` and ``last_visit``, and a blank ``onset``.
        """
        target = None if path is None else Path(path).expanduser()
        if target is not None and (target.exists() or target.suffix.lower() != ".csv"):
            raise DataError(
                f"path must name a new .csv file, since an old one may hold reviewers' work, not "
                f"{str(target)!r}."
            )
        ids = getattr(patients, "for_reviewers", patients)
        ids = find_id(ids, "id") if isinstance(ids, pd.DataFrame) else np.atleast_1d(ids)
        frame = Reducer(self._tables).reduce({}, {}, {}, (0, 0)).frame
        places = pd.unique(places_of(ids, frame, "of these patients"))
        rows = frame.iloc[places if hasattr(patients, "for_reviewers") else np.sort(places)]
        dates = {
            name: rows["birth"] + pd.to_timedelta((rows[name] * DAYS_A_YEAR).round(), "D")
            for name in ("first_visit", "last_visit")
        }
        sheet = rows[["id"]].assign(**dates, onset="").reset_index(drop=True)
        if target is not None:
            write_csv(sheet.set_index("id"), target)
        return sheet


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
    names = [*_OWN_COLUMNS, *of_surrogates, *covariates, *changes]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"The cohort would have two columns {twice[0]!r}. Choose another name.")
    return [dict(each) for each in out]


def _check_options(review: Any, outcome: Any, days: Any, options: Mapping[str, Any]) -> None:
    if (review is None) != (outcome is None):
        raise DataError("Give both review= and outcome=, or neither before any chart is reviewed.")
    if not (isinstance(days, Sequence) and len(days) == 2):
        raise DataError(f"baseline_days is the days before and after, as (365, 30), not {days!r}.")
    for each in days:
        check_count("Each of baseline_days", each, 0)
    named = options.get("placeholders")
    # Only a cohort can be told that its births and deaths are right as they stand.
    listed = {k for k, x in named.items() if x != []} if isinstance(named, Mapping) else named
    if (listed and review is None) or (
        isinstance(listed, set) and listed & {"date", "value", "birth", "death"}
    ):
        raise DataError("placeholders= here is for the review. Give the tables' to the Warehouse.")
    known = set(inspect.signature(Cohort).parameters) - {"frame", *_OWN_OPTIONS}
    if unknown := options.keys() - known:
        name = min(unknown)
        hint = suggestion(name, [*known, "baseline_days", "min_age", "min_years", "min_visits"])
        raise DataError(
            f"cohort() has no {name}=. {'The warehouse sets it.' if name in _OWN_OPTIONS else hint}"
        )
