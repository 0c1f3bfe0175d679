"""A review with a row for each reading, and how a patient's readings become one answer."""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, listing, naming, warn
from bayes_dcssl.data._clock import format_of, holds_dates, holds_durations, one_order, years
from bayes_dcssl.data._dates import DAYS_A_YEAR, Ages, from_values, looks_like_a_date, orders_shown
from bayes_dcssl.data._onsets import Charts, Event, EventReader, Interval, Roles
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Answers
from bayes_dcssl.data._table import (
    MISSING,
    MISSING_VALUE,
    answering,
    check_whole_ids,
    distinct,
    fault,
    find,
    find_id,
    flags,
    in_words,
    locate,
    parse_numbers,
    plain,
    refuse,
    sheet_keys,
    spread,
)
from bayes_dcssl.data._words import (
    ASIDE,
    BLANK,
    EXACT,
    LEFT,
    MEANINGS,
    NOT_A_WORD,
    RIGHT,
    UNDATED,
    UNDETERMINED,
    key_of,
    read_status,
    said_aside,
    split_words,
    without_blank,
    words_of,
)

# Two dates are close within so many days, or two numbers within as much of a year.
_CLOSE_DAYS = 90
_WORDS = {meaning: word for word, meaning in MEANINGS.items()}
# A cohort's own column takes this suffix where the review corrects it.
RECORDED = "_recorded"
# What a sheet has for its readers, and what REDCap adds to it. None is a covariate.
_NO_COVARIATE = re.compile(
    r"id|birth|death|first visit|last visit|index date|plan|order|reviewed|label probability"
    r"|reading|redcap .*|(.* )?(complete|timestamp)|repeat (instrument|instance)|event name"
)
# REDCap's double entry keeps the records 17--1 and 17--2, and merges them into 17.
_DOUBLE_ENTRY = r"--[12]$"
_INCOMPLETE, _COMPLETE = {"0", "incomplete"}, {"1", "2", "unverified", "complete"}


class ChartReadings:
    """The rows of a review, of which some are readings. The arguments are as in `Review`.

    Attributes
    ----------
    table : pandas.DataFrame
        By row, the patient's ``key``, the ``reader``, whether the reading is ``final``, and its
        ``status``, which is blank if the row holds none.
    chances : pandas.Series or None
        By key, everyone's chance of being drawn, if they are unequal.
    drawn : pandas.Index
        The keys of the charts that were drawn.
    """

    def __init__(
        self,
        sheet: pd.DataFrame,
        outcome: Event,
        id: Any,
        reviewer: Any,
        adjudicator: Any,
        codes: Mapping[Any, str] | None,
        close: float | None,
        date_format: str | None,
    ) -> None:
        self._outcome, self._close, self.date_format = outcome, close, date_format
        self.sheet, self.ids = sheet, find_id(sheet, id)
        self.chances: pd.Series | None = None
        roles = Roles([outcome])
        self._columns = [find(sheet, x).name for x in (*roles.times, *roles.statuses)]
        has_id = distinct(self.ids, frozenset({""}))[0] >= 0
        refuse(self.ids, ~has_id, "is blank", "Every reading needs its patient's id.")
        check_whole_ids(self.ids)
        keys, reader, is_final, self._reviewer = _who(sheet, self.ids, reviewer, adjudicator)
        self._flag = adjudicator if isinstance(adjudicator, str) and adjudicator in sheet else None
        named = next(iter(adjudicator), None) if types.is_list_like(adjudicator) else adjudicator
        self._adjudicator = "adjudicator" if self._flag or named is None else named
        self._cells, status, is_unread = self._read(codes)
        own = {"key": keys, "reader": reader, "final": is_final, "status": status}
        self.table = pd.DataFrame({k: np.asarray(x) for k, x in own.items()})
        self.drawn = keys[~is_unread].unique()
        who = self.table.assign(reader=self.table["reader"].mask(is_final, ""))
        is_repeat = who[status != BLANK].duplicated(["key", "reader", "final"], keep=False)
        remedy = "Remove one." if reviewer else "Name the column of readers as reviewer=."
        repeats = is_repeat.reindex(who.index, fill_value=False).to_numpy(bool)
        refuse(self.ids, repeats, "has two readings by one reader, or two adjudications,", remedy)

    # --- What each row says.

    def _read(self, codes: Mapping[Any, str] | None) -> tuple[pd.DataFrame, Ints, Mask]:
        """The outcome's columns in plain words, each row's status, and who was never drawn."""
        cells, event = self.sheet[self._columns].copy(), self._outcome
        codes, if_blank = without_blank(codes)
        codes = (
            {"prevalent": "left"} | dict(codes or {})
            if isinstance(codes, Mapping | None)
            else codes
        )
        is_blank = np.all([distinct(x, MISSING - {"?"})[0] < 0 for _, x in cells.items()], axis=0)
        if isinstance(event, Interval):
            lower, upper = (distinct(x, MISSING)[0] >= 0 for _, x in cells.items())
            status = np.select([is_blank, ~upper, ~lower], [BLANK, RIGHT, LEFT], EXACT)
        else:
            status = _statuses(cells, codes, is_blank)
        is_unread = (status == BLANK) & (~is_blank | (if_blank == BLANK))
        is_done, is_form = _completion(self.sheet, self._columns[0], ~is_blank)
        empty = is_blank & is_form & is_done
        if if_blank == RIGHT:
            lost = cells.iloc[:, 0].astype(str).eq("#N/A").to_numpy(bool)
            remedy = "Blank it if there was no onset, or write a word for 'undetermined'."
            refuse(cells.iloc[:, 0], lost, "has a spreadsheet's failed lookup", remedy)
        if if_blank in (RIGHT, UNDETERMINED):
            status[empty] = if_blank
        elif if_blank is None and isinstance(event, str) and not (status == RIGHT).any():
            remedy = (
                "If those charts have no onset, pass codes={'': 'right'}. If they never came back, "
                "write a word for no onset in the others, as in codes={'none': 'right'}."
            )
            refuse(cells.iloc[:, 0], empty, "is blank, and no reading says 'no onset',", remedy)
        if (unfinished := (status != BLANK) & ~is_done).any():
            warn(
                f"The form is marked as incomplete in {locate(cells.index, unfinished)}, so those "
                "are no readings. A chart with no other counts as not returned.",
                DataWarning,
            )
        status[unfinished] = BLANK
        for column in (cells[x] for x in self._columns[: 1 + isinstance(event, Interval)]):
            given = (distinct(column, MISSING - {"?"})[0] >= 0) & (status != BLANK)
            refuse(
                column,
                given & np.isnan(self._positions(column, self.date_format, "day")[0]),
                "has a word with no meaning, or a date that cannot be read,",
                "Explain it, as in codes={'none': 'right', 'cannot tell': 'undetermined', 'no "
                "date': 'undated'}, or give date_format=.",
            )
        return cells, status, is_unread

    @cached_property
    def is_dated(self) -> bool:
        times = self._cells.iloc[:, : 1 + isinstance(self._outcome, Interval)]
        return bool(self.date_format) or any(holds_dates(x) for _, x in times.items())

    def _positions(self, column: pd.Series, form: str | None, order: Any = None) -> Floats:
        """The first and last day of each date, or each number twice, with NaN for anything else.

        Given an `order`, either will do.
        """
        if holds_durations(column):
            return np.array([years(column)] * 2)
        places, values = distinct(column, MISSING_VALUE)
        if not (form or any(map(looks_like_a_date, values))):
            return np.array([spread(parse_numbers(values), places, np.nan)] * 2)
        orders: Any = ["day", "month"] if order else [None]
        if not (order or form) and (shown := orders_shown(values)) is not None:
            orders = [one_order(column, values, shown)]
        each = [from_values([*values, None], x, form)[places] for x in orders]
        return np.fmin.reduce([[x.day, x.day + x.length - 1] for x in each])

    def bounds(self, form: str | None = None) -> Floats:
        """The earliest and latest that each reading's onset may be, on the sheet's own scale."""
        names = self._columns[: 1 + isinstance(self._outcome, Interval)]
        ends = [self._positions(self._cells[x], self.date_format or form) for x in names]
        return np.where(self.table["status"] == EXACT, [ends[0][0], ends[-1][1]], np.nan)

    # --- From a patient's readings to their answer.

    @property
    def standing(self) -> Mask:
        """The readings that count: the adjudicator's, or all but any undated beside a dated one."""
        table = self.table
        status, keys = table["status"], table["key"]
        is_read = status != BLANK
        is_read &= table["final"] | ~(is_read & table["final"]).groupby(keys).transform("any")
        has_date = (is_read & status.isin([EXACT, LEFT])).groupby(keys).transform("any")
        return (is_read & ~(has_date & (status == UNDATED))).to_numpy()

    def differing(self, form: str | None = None) -> pd.Index:
        """The keys of the patients whose standing readings differ in status, or are far apart."""
        table = self.table[self.standing]
        if not table["key"].duplicated().any():
            return pd.Index([])
        first, last = self.bounds(form)[:, self.standing]
        each = table.assign(first=first, last=last).groupby("key", sort=False)
        close = _CLOSE_DAYS / (1 if self.is_dated else DAYS_A_YEAR)
        close = close if self._close is None else self._close
        if self._close and not self.is_dated and close > pd.Series(last).max() / 2:
            raise DataError(f"close={close:g} is in the unit of the onsets, which are numbers.")
        differ = (each["status"].nunique() > 1) | (each["first"].max() - each["last"].min() > close)
        return differ.index[differ]

    def without(self, ids: Any) -> Self:
        """Less any rows of some patients."""
        own, gone = copy.copy(self), sheet_keys(ids)
        kept = ~self.table["key"].isin(gone).to_numpy()
        own.sheet, own.ids, own._cells = self.sheet[kept], self.ids[kept], self._cells[kept]
        own.table, own.drawn = self.table[kept].reset_index(drop=True), self.drawn.difference(gone)
        return own

    def places(self, ids: Any) -> Ints:
        """Each row's patient among some `ids`. One that holds no reading may have none."""
        places = sheet_keys(ids).get_indexer(self.table["key"])
        with naming("the review"):
            remedy = "Check that the ids are of one kind, and that none has lost a leading zero."
            unknown = (places < 0) & (self.table["status"] != BLANK).to_numpy()
            refuse(self.ids, unknown, "names a patient who is not in the cohort", remedy)
        return places

    def joined(
        self, frame: pd.DataFrame, ids: Any, given: Any, taken: Collection[Any]
    ) -> tuple[pd.DataFrame, Any, dict[Any, str]]:
        """The frame with the sheet's other columns, its chart covariates, and any doubts."""
        own = [*self._columns, self.ids.name, self._reviewer, self._flag]
        names = [x for x in self.sheet if x not in own and not answering(taken, x)]
        names = [x for x in names if not _NO_COVARIATE.fullmatch(in_words(x).strip())]
        table, places = self.table, self.places(ids)
        answered = np.unique(places[self.standing & (table["status"] != UNDETERMINED)])
        columns, doubts = {}, {}
        for name in names:
            column = self.sheet[name]
            levels, values = distinct(column, MISSING)
            has = pd.Series((levels >= 0) & np.isin(places, answered))
            has &= table["final"] | ~(has & table["final"]).groupby(places).transform("any")
            said = pd.Series(spread([plain(x) for x in values], levels, ""))[has]
            differ = said.groupby(places[has]).transform("nunique").reindex(has.index) > 1
            if differ.any():
                remedy = "Have the adjudicator give it."
                doubts[name] = fault(column, differ.to_numpy(), "differs between readers", remedy)
            known = column[has.to_numpy()].set_axis(places[has])
            columns[name] = known[~known.index.duplicated()].reindex(answered)
        return *with_charted(frame, pd.DataFrame(columns, answered), given), doubts

    def charts(
        self, frame: pd.DataFrame, reader_of: Callable[..., EventReader], unit: str | None
    ) -> tuple[Charts, Answers]:
        """Each patient's answer. `reader_of` takes some patients' rows, with cells to read."""
        table, n = self.table, len(frame)
        is_read = (table["status"] != BLANK).to_numpy()
        places, status = self.places(frame.index)[is_read], table["status"].to_numpy()[is_read]
        cells = self._cells[is_read]
        words = pd.Series([_WORDS[x] for x in status], cells.index, dtype=object)
        if isinstance(self._outcome, str):
            is_dated = (status <= LEFT) & (status != RIGHT) & cells.iloc[:, 0].notna().to_numpy()
            if not is_dated.all():
                cells.isetitem(0, cells.iloc[:, 0].astype(object).where(is_dated, words.array))
        elif not isinstance(self._outcome, Interval):
            cells.isetitem(1, words.array)
        with naming("the review"):
            reader = reader_of(places, cells, self._outcome)
            found = reader.outcome(self._outcome, None, False)
            reader.columns.check_unit(unit)
            outcome = found.outcome
            if reader.window is not None and (old := status == LEFT).any():
                first = reader.window.first
                remedy = "Correct the date, or take the word away."
                problem = "is prevalent, with a date after the first visit,"
                refuse(cells.iloc[:, 0], old & (outcome.lower > first), problem, remedy)
                outcome.lower[old], outcome.upper[old] = -np.inf, first[old]
            standing, is_final = self.standing[is_read], table["final"].to_numpy()[is_read]
            self._refuse_differences(reader, standing & ~outcome.left, is_read)

        def by_patient(rows: Mask, values: Any = True, blank: Any = False) -> Any:
            out = np.full(n, blank)
            out[places[rows][::-1]] = np.broadcast_to(values, len(rows))[rows][::-1]
            return out

        counted = standing & found.answered
        lower, upper = np.full((2, n), np.nan)
        np.fmin.at(lower, places[counted], outcome.lower[counted])
        np.fmax.at(upper, places[counted], outcome.upper[counted])
        ages = (by_patient(counted, x, 0.0) for x in (found.onsets.value, found.onsets.spread))
        onsets = Ages(next(ages), next(ages), found.onsets.from_dates)
        undetermined, undated = (
            by_patient(standing & x) for x in (found.undetermined, found.undated)
        )
        is_twice = np.bincount(places, minlength=n)[places] > 1
        firsts = is_twice & ~is_final & ~pd.Series(places).mask(is_final).duplicated().to_numpy()
        answers = replace(
            Answers.none(n),
            unreturned=sheet_keys(frame.index).isin(self.drawn) & ~by_patient(standing),
            adjudicated=by_patient(is_final),
            first=outcome.map(lambda x: by_patient(firsts & found.answered, x, np.nan)),
        )
        return Charts(
            Outcome(lower, upper), by_patient(counted), onsets, undetermined, undated
        ), answers

    def _refuse_differences(self, reader: EventReader, not_left: Mask, is_read: Mask) -> None:
        """Readers do not differ if all of their onsets precede the first visit."""
        keys, times = self.table["key"], self._cells.iloc[:, 0]
        form = format_of(times, reader.columns.clock.dating.date_format)
        differing = self.differing(form).intersection(keys[is_read][not_left])
        refuse(
            self.ids,
            keys.isin(differing).to_numpy() & is_read,
            f"has {len(differing):,} patient(s) whose readers differ, with no adjudication,",
            "Write their sheet with review.to_adjudicate.save('adjudicate.csv'), have it filled "
            f"in, and give Review both sheets. If one of {listing(self.table['reader'].unique())} "
            "adjudicated, name them as adjudicator=.",
        )


def _who(
    sheet: pd.DataFrame, ids: pd.Series, reviewer: Any, adjudicator: Any
) -> tuple[pd.Index, pd.Index, Mask, Any]:
    """Each row's patient and reader, whether that is an adjudicator, and the column of readers."""
    entered = sheet_keys(ids)
    keys = entered.str.replace(_DOUBLE_ENTRY, "", regex=True)
    is_final = np.asarray(keys.isin(keys[keys != entered]) & (keys == entered))
    if reviewer is None:
        known = ("repeat instance", "redcap repeat instance", "reader")
        reviewer = next((x for x in sheet if in_words(x) in known[:2] or x == known[2]), None)
    reader = pd.Index([x[len(key) :] for x, key in zip(entered, keys, strict=True)], dtype=object)
    if reviewer is not None:
        column = find(sheet, reviewer)
        names = pd.Index(["" if pd.isna(x) else key_of(x) for x in column], dtype=object)
        reader, reviewer = names.where(names != "", reader), column.name
    if isinstance(adjudicator, str) and adjudicator in sheet and key_of(adjudicator) not in reader:
        return keys, reader, is_final | flags(sheet[adjudicator]), reviewer
    named = (
        adjudicator
        if types.is_list_like(adjudicator)
        else ["adjudicator" if adjudicator is None else adjudicator]
    )
    return keys, reader, is_final | reader.isin([key_of(x) for x in named]), reviewer


def _statuses(cells: pd.DataFrame, codes: Mapping[Any, str], is_blank: Mask) -> Ints:
    """Each row's status. The words are taken out of the column of times, in place."""
    words = ASIDE | words_of(codes, has_statuses=cells.shape[1] > 1)
    times, said = split_words(cells.iloc[:, 0], words)
    if not (types.is_numeric_dtype(times) or times.dtype.kind in "mM"):
        old = "|".join(re.escape(word) for word, x in words.items() if x == LEFT)
        beside = times.astype(str).str.extract(rf"(?i)^\s*(?:{old})\W+(\w.*?)\W*$")[0]
        times = times.astype(object).where(beside.isna().to_numpy(), beside.array)
        said[beside.notna().to_numpy()] = LEFT
    cells.isetitem(0, times)
    has_time = distinct(times, MISSING - {"?"})[0] >= 0
    if cells.shape[1] == 1:
        return np.select([said != NOT_A_WORD, has_time], [said, EXACT], BLANK)
    column = cells.iloc[:, 1]
    status = read_status(column, codes, None)
    is_given = distinct(column, MISSING - {"?"})[0] >= 0
    is_open = (status == BLANK) & ~is_blank & (said_aside(column, codes) != BLANK)
    remedy = "Give it, and explain any word, as in codes={'unknown': 'undetermined'}."
    refuse(column, is_open & (is_given | (said == NOT_A_WORD)), "has no status", remedy)
    status = np.where((said != NOT_A_WORD) & np.isin(status, (BLANK, EXACT)), said, status)
    problem = f"has a word that disagrees with {column.name!r}"
    refuse(times, (said != NOT_A_WORD) & (said != status), problem, "Correct one of them.")
    if (undated := (status == EXACT) & ~has_time).any():
        where = locate(cells.index, undated)
        warn(
            f"Column {times.name!r} is blank for an onset in {where}, so it is undated.",
            DataWarning,
        )
    return np.where(undated, UNDATED, status)


def _completion(sheet: pd.DataFrame, name: Any, has_answer: Mask) -> tuple[Mask, Mask]:
    """The rows that are not flagged as incomplete, and those of the form that has this column."""
    is_form = np.ones(len(sheet), dtype=bool)
    for column in (sheet[x] for x in sheet if in_words(x).endswith("repeat instrument")):
        forms = column.astype(object).fillna("")
        is_form = forms.isin(forms[has_answer]).to_numpy()
    later = sheet.columns[sheet.columns.get_loc(name) :]
    flag = next((x for x in later if re.search(r"complete\??(\.\d+)?$", plain(x))), None)
    said = np.array([] if flag is None else ["" if pd.isna(x) else key_of(x) for x in sheet[flag]])
    if flag is None or not {*said} <= _COMPLETE | _INCOMPLETE | {""}:
        return np.ones(len(sheet), dtype=bool), is_form
    is_done = ~np.isin(said, list(_INCOMPLETE))
    if has_answer.any() and not is_done[has_answer].any():
        raise DataError(
            f"Column {flag!r} marks no reading as complete. If it was not used, drop it."
        )
    return is_done, is_form


def in_iso(sheet: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    """Some columns, with their days as 2020-12-31 if they show which is the day and the month."""
    out = {}
    for column in (find(sheet, x) for x in names):
        values = column.astype(object).where(column.notna(), None).tolist()
        if len(orders := orders_shown(values) or set()) == 1:
            dates, unambiguous = from_values(values, *orders), from_values(values)
            whole = (dates.length == 1) & ~dates.lacks_century & ~unambiguous.known
            out[str(column.name)] = column.mask(whole, dates.day.astype("M8[D]").astype(str))
    return out


# --- A review's other columns, which are chart covariates.


def with_charted(frame: pd.DataFrame, charts: pd.DataFrame, given: Any) -> tuple[pd.DataFrame, Any]:
    """The frame with the columns of some `charts`, which are indexed by their places in it.

    With it come the chart covariates, which are those and any that the user has `given`.
    """
    charted: dict[Any, list[str]] = {}
    out = frame.copy(deep=False)
    for name, column in charts.items():
        others = []
        if answering(frame.columns, name):
            own = find(frame, name)
            if _is_copy(column, own.iloc[charts.index]):
                continue
            name, others = own.name, [f"{own.name}{RECORDED}"]
            out = out.rename(columns={name: others[0]})
        out[name] = column.reindex(range(len(frame))).array
        charted[name] = others
    if len(charts) == len(frame) or not isinstance(given, Mapping | None):
        return out, given
    return out, {**charted, **(given or {})}


def _is_copy(reviewed: pd.Series, own: pd.Series) -> bool:
    """Whether a sheet's column only repeats the cohort's, wherever it is filled in."""
    one, other = (x.astype(object).where(x.notna(), "").tolist() for x in (reviewed, own))
    is_same = np.array([plain(x) in ("", plain(y)) for x, y in zip(one, other, strict=True)])
    return bool(np.all(is_same | np.isclose(parse_numbers(one), parse_numbers(other))))
