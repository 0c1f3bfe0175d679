"""The review's round trip: the sheet for a plan, and the filled sheets joined to the patients.

A patient's chance of review hints at their codes, so reviewers must not see it. A sheet has only
the name of its plan, which is kept in memory and in a file beside the sheet.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, doubt, listing, naming, warn
from bayes_dcssl._support._files import write_csvs
from bayes_dcssl.data._clock import MONTHS, holds_dates
from bayes_dcssl.data._dates import from_values, orders_shown
from bayes_dcssl.data._onsets import Roles
from bayes_dcssl.data._readings import ChartReadings, in_iso, with_charted
from bayes_dcssl.data._records import INDEX
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    as_frame,
    distinct,
    find,
    find_id,
    flags,
    identifiers,
    locate,
    sheet_keys,
)
from bayes_dcssl.data._words import (
    BLANK,
    RIGHT,
    UNDETERMINED,
    declared,
    key_of,
    user_codes,
    without_blank,
)
from bayes_dcssl.io._plans import CHANCE, PLAN, RECENT, Plan, chances_under, digest, plans_of
from bayes_dcssl.io._read import read_table
from bayes_dcssl.io._text import Request
from bayes_dcssl.warehouse._dates import without_time
from bayes_dcssl.warehouse._reduction import Lives
from bayes_dcssl.warehouse._sources import FileOptions, is_path
from bayes_dcssl.warehouse._tables import Columns, sources_of

REVIEWED = "reviewed"
# These options name a column that is no covariate.
_ROLES = "label_probability", "cluster", "entry", "death", "deaths_known_until"
# A sheet may repeat these for the reviewers. The cohort's own stand.
_CONTEXT = "id", "birth", "death", "first_visit", "last_visit", INDEX, PLAN, REVIEWED


def _places(keys: pd.Index, ids: pd.Series, whose: str) -> Ints:
    """Each one's row among the patients' `ids`. It is an error if one has none."""
    places = sheet_keys(ids).get_indexer(keys)
    if (lacking := places < 0).any():
        raise DataError(
            f"{lacking.sum():,} {whose} are not in the table of patients: id "
            f"{listing(keys[lacking])}. Check that the ids are of the same kind, and that none has "
            "lost a leading zero or its last digits."
        )
    return places


def make_sheet(
    patients: Any, ids: pd.Series, lives: Lives, index: Any, path: Path | None
) -> pd.DataFrame:
    """The sheet of a plan or of some ids, written with its plan if there is a `path`."""
    given = read_table(patients, Request(id="id")) if is_path(patients) else patients
    table = as_frame(given) if hasattr(given, "columns") else None
    plan = None
    if table is None:
        keys = sheet_keys(np.atleast_1d(given))
    elif answering(table.columns, "chosen"):
        plan = Plan.of(table)
        keys = pd.Index(sorted(plan.chosen, key=digest))  # in no order that means anything
        if (drawn := getattr(given, "for_reviewers", None)) is not None:
            keys = sheet_keys(drawn.index) if set(sheet_keys(drawn.index)) == set(keys) else keys
    else:
        keys = sheet_keys(find_id(table, "id"))
    rows = pd.unique(_places(keys, ids, "of these patients"))
    is_ordered = plan is not None or (table is not None and answering(table.columns, "order"))
    rows = rows if is_ordered else np.sort(rows)
    days = {"first_visit": lives.first, "last_visit": lives.last}
    dates = {name: x[rows].astype("M8[D]") for name, x in days.items()}
    if index is not None:
        dates[INDEX] = index.day[rows].astype("M8[D]")
    elif table is not None and answering(table.columns, INDEX):
        own = pd.Series(find(table, INDEX).array, sheet_keys(find_id(table, "id")))
        dates[INDEX] = own[~own.index.duplicated()][sheet_keys(ids.iloc[rows])].array
    sheet = pd.DataFrame({"id": ids.iloc[rows].array, **dates, "onset": ""})
    files = {}
    if plan is not None and not plan.is_random:
        sheet[PLAN] = plan.name
        RECENT.append(plan)
        files = {} if path is None else {path.with_name(f"{plan.name}.csv"): plan.table}
    if path is not None:
        write_csvs({path: sheet.set_index("id")} | files)
    return sheet


class Sheets:
    """The filled sheets of a review, of which some rows have an answer."""

    def __init__(
        self, review: Any, outcome: Any, options: dict[str, Any], files: FileOptions, names: Any
    ) -> None:
        self._roles = roles = Roles([outcome], labeled=options.get("labeled"))
        self._is_bare = isinstance(outcome, str)
        self._onsets = [*roles.onsets, *roles.bounds, *roles.statuses]
        codes, self._blank = without_blank(options.get("codes"))
        self._options = options | {"codes": codes}
        own = [*self._onsets, *filter(None, [roles.labeled])]
        request = Request(own, "id", roles, codes, options.get("placeholders"))
        sources = sources_of(review)
        with naming("the review"):
            parts = [_read_sheet(x, request, files, Columns(names)) for x in sources]
            table = parts[0]
            if parts[1:]:  # each may have been saved in a locale of its own
                table = pd.concat(x.assign(**in_iso(x, own)) for x in parts)
            if not len(table):
                raise DataError("There are no rows. Give one for each chart that was read.")
            self._found = partial(plans_of, table, table.index.unique(), sources)
            # A chart that one wave left unread may be drawn again.
            is_blank = ~np.any([distinct(find(table, x), frozenset({""}))[0] >= 0 for x in own], 0)
            again = is_blank & table.index.isin(table.index[~is_blank]) & bool(parts[1:])
            self._table = table[~again]
            identifiers(self._table.index.to_series().reset_index(drop=True))
            self._answered = self._answers(is_blank[~again])

    def _answers(self, is_blank: Mask) -> Mask:
        """The rows whose chart was read. A blank is no answer, unless the user says what it is."""
        table, roles, codes = self._table, self._roles, self._options["codes"]
        if roles.labeled is not None:
            return flags(find(table, roles.labeled))
        meanings = {} if codes is None else user_codes(codes)
        column = find(table, (roles.statuses or self._onsets)[0])
        named = declared(self._options.get("placeholders"), column.name) or set()
        places, values = pd.factorize(column)
        keys = [key_of(x) for x in values]
        is_unread = np.isin(places, [j for j, x in enumerate(keys) if meanings.get(x) == BLANK])
        if not roles.bounds:
            is_none = [x not in meanings and x in (MISSING_VALUE - {"none"}) | named for x in keys]
            is_blank = is_blank | np.isin(places, np.flatnonzero(is_none))
        if self._blank == UNDETERMINED:
            raise DataError("For blanks that are charts with no answer, give review=Review(...).")
        if self._blank == RIGHT:
            if not self._is_bare:
                raise DataError("A blank can mean no onset only in an outcome of one column.")
            return ~is_unread
        if self._blank is None and is_blank.any():
            where = f"Column {column.name!r} is blank in {locate(table.index, is_blank)}"
            if is_blank.all() or (self._is_bare and RIGHT not in meanings.values()):
                doubt(
                    f"{where}. If those charts were read and have no onset, pass codes={{'': "
                    "'right'}. If they were not read, fill them in, with a word for no onset, as "
                    "in codes={'none': 'right'}."
                )
            else:
                warn(
                    f"{where} of the review. Those charts count as not reviewed, so they must not "
                    "have been skipped for what they hold.",
                    DataWarning,
                )
        return ~(is_blank | is_unread)

    def joined(self, frame: pd.DataFrame, lives: Lives, plan: Any) -> tuple[pd.DataFrame, Mask]:
        """The frame with the sheets' columns and the chances of review, and who is reviewed.

        The outcome is the sheets' alone, whatever columns the patients have.
        """
        table, roles = self._table, self._roles
        places = _places(table.index, frame["id"], "reviewed patient(s)")
        own = [find(table, x).name for x in (*self._onsets, *filter(None, [roles.labeled]))]
        question_window(table, self._answered, lives.last[places])
        frame = frame.drop(columns=[x for x in frame if answering([*own, REVIEWED], x)])
        reviewed = np.isin(np.arange(len(frame)), places[self._answered])
        parts = [*own, CHANCE, *_CONTEXT, *(self._options.get(x) for x in _ROLES)]
        others = [x for x in table if not answering(parts, x)]
        own += [
            x for x in table if x not in [*own, *others] and not answering([*frame, *_CONTEXT], x)
        ]
        charts = table[others].set_axis(places)[self._answered]
        frame, charted = with_charted(frame, charts, self._options.get("chart_covariates"))
        self._options["chart_covariates"] = charted
        joined = table[own].set_axis(places).reindex(frame.index)
        if roles.labeled is None:
            joined[REVIEWED] = reviewed
            self._options["labeled"] = REVIEWED if self._is_bare else None
        attrs = frame.attrs | {k: x for k, x in table.attrs.items() if k == MONTHS}
        frame = pd.concat([frame, joined], axis=1)
        frame.attrs = attrs
        if "label_probability" not in self._options:
            plans = [Plan.of(x) for x in sources_of(plan)] or self._found()
            if (chances := chances_under(plans, table.index[self._answered])) is not None:
                frame = frame.drop(columns=[x for x in frame if answering([CHANCE], x)])
                frame[CHANCE] = chances.reindex(sheet_keys(frame["id"]), fill_value=0.0).to_numpy()
            if answering(frame.columns, CHANCE):
                self._options["label_probability"] = CHANCE
        return frame, reviewed

    def options(self, date_format: Any) -> dict[str, Any]:
        """Those with which `Cohort` reads the joined frame.

        The tables' `date_format` serves for a column that does not show the order of its dates.
        """
        options = dict(self._options)
        if not isinstance(options["placeholders"], Mapping):
            options["placeholders"] = dict.fromkeys(self._onsets, options["placeholders"])
        columns = (find(self._table, x) for x in self._onsets)
        unsure = [x.name for x in columns if orders_shown(list(x.dropna().unique())) == set()]
        if unsure and isinstance(date_format, str):
            options.setdefault("date_format", dict.fromkeys(unsure, without_time(date_format)))
        return options


def joined_readings(
    review: ChartReadings, frame: pd.DataFrame, lives: Lives, options: dict[str, Any]
) -> tuple[pd.DataFrame, Mask]:
    """As `Sheets.joined`. The chart covariates go in the `options`."""
    places, is_read = review.places(frame["id"]), review.standing
    question_window(review.sheet, is_read, lives.last[places])
    taken, given = [options.get(x) for x in _ROLES], options.get("chart_covariates")
    frame, options["chart_covariates"], _ = review.joined(frame, frame["id"], given, taken)
    return frame, np.isin(np.arange(len(frame)), places[is_read])


def question_window(sheet: pd.DataFrame, answered: Mask | bool, last: Floats) -> None:
    """Ask if the records have grown since the sheet was made."""
    if not answering(sheet.columns, "last_visit"):
        return
    column = find(sheet, "last_visit")
    if not holds_dates(column):
        return
    values = column.astype(object).where(column.notna(), None).tolist()
    read = [from_values(values, x) for x in ("day", "month")]
    shown = np.fmax(*(x.day + x.length for x in read))
    if (grown := answered & (last > shown)).any():
        doubt(
            f"The records go on after the review's last_visit in {locate(column.index, grown)}"
            ", so an onset since then would count as none. Use the tables as they were when "
            "the sheet was made. If the later visits were read too, drop that column from it."
        )


def _read_sheet(
    source: Any, request: Request, files: FileOptions, columns: Columns
) -> pd.DataFrame:
    """One sheet, by the text of its ids."""
    if is_path(source):
        sheet = files.read(source, "review", request)
    else:
        sheet = as_frame(source.execute() if hasattr(source, "op") else source)
    key = columns.find([x for x in (*sheet.columns, sheet.index.name) if x is not None], "id")
    if is_path(source) and key is not None and not request.is_id(key):
        sheet = files.read(source, "review", Request(**vars(request) | {"id": key}))
    ids = find_id(sheet, key or "id")
    identifiers(ids)
    for name in request.needed:
        find(sheet, name)
    return sheet.drop(columns=ids.name, errors="ignore").set_axis(sheet_keys(ids))
