"""The review's round trip: the sheet for a plan, and the filled sheets joined to the patients.

A patient's chance of review hints at their codes, so reviewers must not see it. A sheet has only
the name of its plan, which is kept in memory and in a file beside the sheet.
"""

import hashlib
import re
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, doubt, listing, naming, warn
from bayes_dcssl._support._files import unguarded, write_csvs
from bayes_dcssl.data._clock import MONTHS, holds_dates
from bayes_dcssl.data._dates import from_values, orders_shown
from bayes_dcssl.data._onsets import Roles
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    as_frame,
    distinct,
    find,
    find_id,
    flags,
    identifiers,
    keys_of,
    locate,
    numbers,
    parse_numbers,
    plain,
)
from bayes_dcssl.data._words import BLANK, RIGHT, declared, key_of, user_codes
from bayes_dcssl.io._read import read_table
from bayes_dcssl.io._text import Request
from bayes_dcssl.warehouse._dates import without_time
from bayes_dcssl.warehouse._reduction import Lives
from bayes_dcssl.warehouse._sources import FileOptions, is_path
from bayes_dcssl.warehouse._tables import Columns, sources_of

REVIEWED, CHANCE = "reviewed", "label_probability"
# The warehouse's own column takes this suffix where the review corrects it.
RECORDED = "_recorded"
# These options name a column that is no covariate.
_ROLES = "label_probability", "cluster", "entry", "death", "deaths_known_until"
_PLAN = "plan"
_PLAN_NAME = re.compile(r"plan-[0-9a-f]{8}")
# A sheet may repeat these for the reviewers. The cohort's own stand.
_CONTEXT = "id", "birth", "death", "first_visit", "last_visit", _PLAN, REVIEWED
# The earlier waves' charts may be this far from the number that a plan's chances add up to.
_SHARE_OFF, _CHARTS_OFF = 0.25, 10


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan of `choose_charts`, as a `table` of ``chosen`` and the chances by the text of ids."""

    table: pd.DataFrame

    @classmethod
    def of(cls, given: Any) -> "Plan":
        frame = read_table(given, Request(["chosen"], "id")) if is_path(given) else as_frame(given)
        with naming("the plan"):
            columns = {"chosen": flags(find(frame, "chosen")), CHANCE: numbers(find(frame, CHANCE))}
            return cls(pd.DataFrame(columns, _keys(identifiers(find_id(frame, "id")))))

    @property
    def chosen(self) -> pd.Index:
        return self.table.index[self.table["chosen"]]

    @property
    def name(self) -> str:
        return f"plan-{_digest(' '.join(sorted(self.chosen)))[:8]}"

    @property
    def is_random(self) -> bool:
        return self.table[CHANCE].nunique() == 1


# The plans that sheets were last made for, which a sheet that is never saved has no file of.
_RECENT: deque[Plan] = deque(maxlen=8)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _keys(ids: Any) -> pd.Index:
    """Ids as text, also if they come back from a spreadsheet as 1.0 or with our apostrophe."""
    keys = unguarded(unguarded(pd.Series(keys_of(ids), dtype=object)))  # an id may have one too
    is_whole = keys.str.fullmatch(r"-?\d+\.0").all()
    return pd.Index(keys.str.removesuffix(".0") if is_whole else keys, name="id")


def _places(keys: pd.Index, ids: pd.Series, whose: str) -> Ints:
    """Each one's row among the patients' `ids`. It is an error if one has none."""
    places = _keys(ids).get_indexer(keys)
    if (lacking := places < 0).any():
        raise DataError(
            f"{lacking.sum():,} {whose} are not in the table of patients: id "
            f"{listing(keys[lacking])}. Check that the ids are of the same kind, and that none has "
            "lost a leading zero or its last digits."
        )
    return places


def make_sheet(patients: Any, ids: pd.Series, lives: Lives, path: Path | None) -> pd.DataFrame:
    """The sheet of a plan or of some ids, written with its plan if there is a `path`."""
    given = read_table(patients, Request(id="id")) if is_path(patients) else patients
    table = as_frame(given) if hasattr(given, "columns") else None
    plan = None
    if table is None:
        keys = _keys(np.atleast_1d(given))
    elif answering(table.columns, "chosen"):
        plan = Plan.of(table)
        keys = pd.Index(sorted(plan.chosen, key=_digest))  # in no order that means anything
        if (drawn := getattr(given, "for_reviewers", None)) is not None:
            keys = _keys(drawn.index) if set(_keys(drawn.index)) == set(keys) else keys
    else:
        keys = _keys(find_id(table, "id"))
    rows = pd.unique(_places(keys, ids, "of these patients"))
    is_ordered = plan is not None or (table is not None and answering(table.columns, "order"))
    rows = rows if is_ordered else np.sort(rows)
    days = {"first_visit": lives.first, "last_visit": lives.last}
    dates = {name: x[rows].astype("M8[D]") for name, x in days.items()}
    sheet = pd.DataFrame({"id": ids.iloc[rows].array, **dates, "onset": ""})
    files = {}
    if plan is not None and not plan.is_random:
        sheet[_PLAN] = plan.name
        _RECENT.append(plan)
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
        codes, self._blank = _without_blank(options.get("codes"))
        self._options = options | {"codes": codes}
        own = [*self._onsets, *filter(None, [roles.labeled])]
        request = Request(own, "id", roles, codes, options.get("placeholders"))
        sources = sources_of(review)
        self._folders = [Path(x).expanduser().parent for x in sources if is_path(x)]
        with naming("the review"):
            parts = [_read_sheet(x, request, files, Columns(names)) for x in sources]
            table = parts[0]
            if parts[1:]:  # each may have been saved in a locale of its own
                table = pd.concat(x.assign(**_in_iso(x, own)) for x in parts)
            if not len(table):
                raise DataError("There are no rows. Give one for each chart that was read.")
            self._drawn = table.index.unique()
            self._names = set(table.get(_PLAN, pd.Series()).dropna().astype(str).str.strip())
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
        self._question_window(lives.last[places])
        frame = frame.drop(columns=[x for x in frame if answering([*own, REVIEWED], x)])
        reviewed = np.isin(np.arange(len(frame)), places[self._answered])
        charted: dict[Any, Any] = {}
        for name in (x for x in table if x not in own and not answering(_CONTEXT, x)):
            if not answering(frame.columns, name):
                own.append(name)
                charted[name] = []
            elif not _is_copy(table[name], theirs := find(frame, name).iloc[places]):
                table = table.rename(columns={name: theirs.name})
                own.append(theirs.name)
                charted[theirs.name] = [f"{theirs.name}{RECORDED}"]
                frame = frame.rename(columns={theirs.name: f"{theirs.name}{RECORDED}"})
        joined = table[own].set_axis(places).reindex(frame.index)
        parts = [CHANCE, *(self._options.get(x) for x in _ROLES)]
        charted = {k: x for k, x in charted.items() if not answering(parts, k)}
        if charted and not reviewed.all():
            joined[list(charted)] = joined[list(charted)][reviewed].reindex(frame.index)
            given = self._options.get("chart_covariates", {})
            self._options["chart_covariates"] = (
                {**charted, **given} if isinstance(given, Mapping) else given
            )
        if roles.labeled is None:
            joined[REVIEWED] = reviewed
            self._options["labeled"] = REVIEWED if self._is_bare else None
        attrs = frame.attrs | {k: x for k, x in table.attrs.items() if k == MONTHS}
        frame = pd.concat([frame, joined], axis=1)
        frame.attrs = attrs
        if "label_probability" not in self._options:
            if (chances := self._chances(plan)) is not None:
                frame = frame.drop(columns=[x for x in frame if answering([CHANCE], x)])
                frame[CHANCE] = chances.reindex(_keys(frame["id"]), fill_value=0.0).to_numpy()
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

    def _question_window(self, last: Floats) -> None:
        """Ask if the records have grown since the sheet was made."""
        if not answering(self._table.columns, "last_visit"):
            return
        column = find(self._table, "last_visit")
        if not holds_dates(column):
            return
        values = column.astype(object).where(column.notna(), None).tolist()
        read = [from_values(values, x) for x in ("day", "month")]
        shown = np.fmax(*(x.day + x.length for x in read))
        if (grown := self._answered & (last > shown)).any():
            doubt(
                f"The records go on after the review's last_visit in {locate(column.index, grown)}"
                ", so an onset since then would count as none. Use the tables as they were when "
                "the sheet was made. If the later visits were read too, drop that column from it."
            )

    def _chances(self, given: Any) -> pd.Series | None:
        """Everyone's chance of review over the waves, of which any may be only partly read."""
        plans = [Plan.of(x) for x in sources_of(given)] or self._plans()
        if not plans or all(x.is_random for x in plans):
            return None
        plans.sort(key=lambda x: x.table[CHANCE].sum())
        read, last = self._table.index[self._answered], plans[-1].table
        earlier = np.sum(~read.isin(np.concatenate([x.chosen for x in plans])))
        expected = plans[0].table[CHANCE].sum() - len(plans[0].chosen)
        if abs(earlier - expected) > _SHARE_OFF * expected + _CHARTS_OFF:
            doubt(
                f"The plan's chances allow for about {expected:,.0f} charts of earlier waves, and "
                f"the review has {earlier:,} that it did not choose. Give the sheets of every wave "
                "and no other charts, as in review=[first, second], or pass label_probability=."
            )
        chance = pd.Series(earlier / len(last), last.index)
        for plan in plans:
            after = plan.table[CHANCE].reindex(last.index).fillna(chance)
            chance += plan.chosen.isin(read).mean() * (after - chance)
        return chance.clip(upper=1.0)

    def _plans(self) -> list[Plan]:
        """The plans that the sheets name or, if they name none, whose charts they all have."""
        names = set(filter(_PLAN_NAME.fullmatch, self._names))
        known = {plan.name: plan for plan in _RECENT}
        for folder in [*self._folders, *[Path()] * bool(names)]:
            for path in folder.glob("plan*.csv"):
                if path.stem == _PLAN or (
                    _PLAN_NAME.fullmatch(path.stem) and path.stem not in known
                ):
                    with suppress(DataError):
                        plan = Plan.of(path)
                        known[plan.name] = plan
        if lost := sorted(names - known.keys()):
            doubt(
                f"The review's charts were drawn with unequal chances, which are in "
                f"{listing([f'{x}.csv' for x in lost])}. Put that beside the sheet, or pass it or "
                "the result of choose_charts as plan=."
            )
        most = {k: (1 + _SHARE_OFF) * x.table[CHANCE].sum() + _CHARTS_OFF for k, x in known.items()}
        return [
            x
            for name, x in known.items()
            if name in names
            or (x.chosen.isin(self._drawn).all() and len(self._drawn) <= most[name])
        ]


def _without_blank(codes: Any) -> tuple[Any, int | None]:
    """The codes but for any of a blank, and what that one means."""
    if not isinstance(codes, Mapping):
        return codes, None
    blanks = [x for x in codes if pd.isna(x) or x == ""]
    meaning = user_codes({"": codes[blanks[0]]})[""] if blanks else None
    if meaning not in (None, RIGHT, BLANK):
        raise DataError("In codes=, a blank can mean only 'right' or 'unreviewed'.")
    return {k: x for k, x in codes.items() if k not in blanks} or None, meaning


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
    return sheet.drop(columns=ids.name, errors="ignore").set_axis(_keys(ids))


def _in_iso(sheet: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    """Some columns, with their days as 2020-12-31 if they show which is the day and the month."""
    out = {}
    for column in (find(sheet, x) for x in names):
        values = column.astype(object).where(column.notna(), None).tolist()
        if len(orders := orders_shown(values) or set()) == 1:
            dates, unambiguous = from_values(values, *orders), from_values(values)
            whole = (dates.length == 1) & ~dates.lacks_century & ~unambiguous.known
            out[str(column.name)] = column.mask(whole, dates.day.astype("M8[D]").astype(str))
    return out


def _is_copy(reviewed: pd.Series, own: pd.Series) -> bool:
    """Whether a sheet's column only repeats the cohort's, wherever it is filled in."""
    one, other = (x.astype(object).where(x.notna(), "").tolist() for x in (reviewed, own))
    is_same = np.array([plain(x) in ("", plain(y)) for x, y in zip(one, other, strict=True)])
    return bool(np.all(is_same | np.isclose(parse_numbers(one), parse_numbers(other))))
