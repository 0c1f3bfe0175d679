"""The validated cohort."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import (
    DataError,
    DataWarning,
    independently,
    listing,
    listing_doubts,
    warn,
)
from bayes_dcssl.data._changes import TIME, with_changes
from bayes_dcssl.data._clock import DateFormat, Dating, format_of
from bayes_dcssl.data._covariates import doubt_of_quantity
from bayes_dcssl.data._flow import flow_diagram, flow_table
from bayes_dcssl.data._follow_up import (
    ReviewedOnsets,
    column_named,
    question_straddling,
    read_death,
    read_entry,
    read_landmark,
    read_registry,
)
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._onsets import Charts, Event, EventReader, Roles, question_charts
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._readings import ChartReadings
from bayes_dcssl.data._records import (
    FIRST_VISIT,
    FOLLOW_UP,
    INDEX,
    OUTCOME,
    OWN_OUTCOME,
    Answers,
    Records,
)
from bayes_dcssl.data._sampling import (
    ESTIMATE,
    baseline_table,
    question_filled_covariates,
    read_clusters,
    read_stand_ins,
    with_chart_covariates,
    with_probabilities,
)
from bayes_dcssl.data._table import (
    answering,
    as_frame,
    check_name,
    find,
    find_id,
    identifiers,
    locate,
    sheet_keys,
)
from bayes_dcssl.data._words import (
    CLEARED,
    MEANINGS,
    declared,
    without_covariate_placeholders,
    without_placeholders,
)

# The key in a frame's ``attrs`` by which a cohort made from another's table keeps its `known_from`.
_KNOWN_FROM = "bayes_dcssl.known_from"
KNOWN_FROM_SUFFIX = "_known_from"
C = TypeVar("C", bound="Cohort")
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Cohort(Displayed):
    """Patients, some of them with a reviewed chart. Validated when made, and immutable.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
        One row a patient, reviewed or not. It is copied.
    outcome : (str, str), str, Interval or None
        The true onset: a time and a status column, both blank where the chart was not reviewed;
        or a bare time column, which needs `window`; or bounds. In a bare column, no onset is a word
        that `codes` explains, or a blank for a chart that is marked in `labeled`. Before any chart
        is reviewed, it is None or blank throughout.
    surrogates : mapping, optional
        Error-prone onsets known for everyone, by name, each given in one of the same three ways.
    window : (str, str), optional
        The first and the last visit.
    codes : mapping, optional
        What the values of the status columns mean, such as ``{1: "right", 2: "exact"}``, and
        any words among the times, such as ``{"before first visit": "left", "none": "right"}``. An
        onset may be ``"undated"``, a chart ``"undetermined"``, and a surrogate ``"unreviewed"``.
    labeled : str, optional
        A yes/no column that marks the reviewed charts.
    label_probability : str, optional
        A column with the known probability that each chart was chosen for review. With
        ``"estimate"``, they are estimated from all that the table knows of everyone.
    origin : str, optional
        A column of dates, such as birth dates. Times given as dates become years since it.
    date_format : str or mapping, optional
        The ``strftime`` format of dates held as text or as numbers, where it is not evident. A
        mapping gives one for each of some columns, or ``"exact"`` for onsets that only look
        rounded to years or months.
    entry : str, optional
        A column of times of delayed entry. A patient counts only from then, and only if they are
        event-free then.
    death : str, optional
        A column of times of death, or of any competing event, blank for the living. It must be
        known for everyone. Predicted risks are then those of onset before death.
    deaths_known_until : str, float or date, optional
        Up to when patients were followed for death: a column, or one time or date for all, such as
        the day to which a registry is complete. A later death does not count. Risks need it if
        deaths follow the last visit.
    id : str, optional
        A column that names each patient once. Messages and results by patient then use it.
    placeholders : value, list or mapping, optional
        What stands for a blank among times and statuses, such as ``"9999-12-31"``. A mapping gives
        the values for each of some columns, covariates too, and says that they have no others.
        An empty list says that a column is right as it stands.
    auxiliary : str or sequence of str, optional
        Columns that help to read the surrogates, such as counts of codes. Every semi-supervised
        analysis uses them, unless it is given its own.
    changes : DataFrame, optional
        Covariates that change: the `id` column, ``time``, and new values of some of the `frame`'s
        columns, which hold from just after that time. A blank is no change.
    known_from : mapping, optional
        For each covariate that was measured during the record, the column of times from which it
        is known. A fit that uses it starts then. A column named as ``bmi_known_from`` says so too.
    cluster : str, optional
        A column that is the same for rows that are not independent, such as a family's.
    chart_covariates : mapping, optional
        Columns that are known only where a chart was read, each with the column or columns that
        stand in for it in everyone, or None: ``{"smoker": "smoker_code", "stage": None}``. If the
        outcome is known for all, the labeled patients are those who have any of these.
    review : Review, optional
        In place of `outcome`, the readings of the charts. The patients are matched by `id`.
    labels : mapping, optional
        Readable names for columns and surrogates, for tables and plots.
    time_label, time_unit : str, optional
        What times measure and their unit, such as "Age" and "years". Dates give years.
    min_count : int, optional
        Hide counts of patients below this, such as 11, wherever the cohort and its fits are
        printed, formatted or plotted.

    Raises
    ------
    DataError
        If the table cannot be read in just one way. The message lists every doubt, each with its
        column, rows and remedy.

    Notes
    -----
    **Statuses.** Words such as "event" and "censored" are read as they say, and yes or 1 is an
    onset, unless the column has a name such as ``alive``. 1, 2 and 3 are the paper's exact, right
    and left. Other software uses those numbers otherwise, so the window must confirm a reading, or
    else `codes` must give it. With a window, a left-censored time is the first visit, and a
    right-censored one the last. Bounds are not checked against it.

    **Dates** may be timestamps, periods or text, with months in English. A year has 365.25 days. A
    two-digit year is taken so that no event is in the future. If any column has dates without a
    time of day, every time counts as its calendar day. A birth, visit, entry or death that is known
    only to its year or month is at its middle. A spreadsheet's day numbers are not dates.

    **Rounded onsets.** One that is known to its year or month is an interval within the window. So
    are ten or more that are all on one day of the year, quarter or month, or all whole years of
    age. If far too many are in the year of the first visit, they are left-censored at that year's
    end. One in the year of `entry` is refused if others precede entry. Other ties are treated as by
    Breslow.

    **Placeholders.** These are refused until they are named: a database's usual first or last date,
    an age over 123, a few times far beyond the rest, a word such as "unknown" or a package's
    missing code where a blank has a meaning, and a code such as 999, −1 or 0 that stands apart in a
    covariate. So are a heap of exact onsets at the start of the records, and deaths that stop well
    before `deaths_known_until` or leap just after it. A patient whose `origin` is a placeholder is
    left out.

    **Changes** must be in order for each patient. Those up to time 0 or to entry give the first
    value, as in R's ``tmerge``. Up to a tenth of the onsets may have one inside their interval, and
    take the value at its middle. In a table, a patient counts under each value that they had.

    **Round-off.** Two times are the same if they differ by less than a millionth of their size.
    Coarser rounding is not mended.
    """

    _records: Records
    _index: pd.Index
    # Where follow-up was stopped early, the time up to which a later onset is none and no mistake.
    _stopped: Floats | float = 0.0

    def __init__(
        self,
        frame: Any,
        outcome: Event | None = None,
        surrogates: Mapping[str, Event] | None = None,
        window: tuple[str, str] | None = None,
        codes: Mapping[Any, str] | None = None,
        labeled: str | None = None,
        label_probability: str | None = None,
        *,
        origin: str | None = None,
        date_format: DateFormat = None,
        entry: str | None = None,
        death: str | None = None,
        id: str | None = None,
        placeholders: Any = None,
        deaths_known_until: Any = None,
        auxiliary: str | Sequence[str] = (),
        changes: Any = None,
        known_from: Mapping[str, str] | None = None,
        cluster: str | None = None,
        labels: Mapping[str, str] | None = None,
        time_label: str | None = None,
        time_unit: str | None = None,
        min_count: int | None = None,
        chart_covariates: Mapping[str, str | Sequence[str] | None] | None = None,
        review: ChartReadings | None = None,
    ) -> None:
        # Deep even under copy-on-write: the frame may be a view of the user's NumPy array.
        frame = as_frame(frame).copy()
        if not len(frame):
            raise DataError("The table has no rows. Give one row a patient.")
        if not isinstance(surrogates, Mapping | None):
            raise DataError("surrogates must map names to columns: surrogates={'icd': 'icd_age'}.")
        surrogates = surrogates or {}
        events = ([] if outcome is None else [outcome]) + list(surrogates.values())
        measured = _covariates_by_time(frame, known_from)
        until = column_named(deaths_known_until)
        roles = Roles(events, window, labeled, entry, death, until, list(measured))
        forms = dict(date_format) if isinstance(date_format, Mapping) else date_format
        parts = _roles_of(frame, roles, [label_probability, origin, id, cluster])
        parts |= {
            x: OUTCOME
            for name in _columns_of(outcome, labeled)
            for x in parts
            if answering([x], name)
        }
        doubts: dict[Any, str] = {}
        if review is not None:
            id = _id_for(review, frame, id, outcome, labeled)
            parts |= _roles_of(frame, Roles([]), [id])
            ids = identifiers(find_id(frame, id))
            frame, chart_covariates, doubts = review.joined(frame, ids, chart_covariates, parts)
            if label_probability is None and review.chances is not None:
                label_probability = "label_probability"
                frame[label_probability] = review.chances.reindex(sheet_keys(ids)).fillna(0).array
                parts[label_probability] = "other"
        _blank_covariates(frame, parts, placeholders)
        charted = read_stand_ins(frame, chart_covariates, parts)
        with listing_doubts(lambda: _for_a_fit(frame, parts, doubts)):
            index = frame.index
            if id is not None:
                frame.index = identifiers(find_id(frame, id))
            unplaced = _without_origin(frame, origin, placeholders)
            left_out = frame.index[unplaced]
            if unplaced.any():
                frame, index = frame[~unplaced], index[~unplaced]
            elsewhere = [] if changes is None else [TIME, *getattr(changes, "columns", ())]
            elsewhere += [] if review is None else list(review.sheet)
            dating = Dating(origin, forms, None if review is None else "day")
            reader = EventReader(
                frame, roles, codes, dating, placeholders, elsewhere, self._stopped
            )
            read = partial(_own_charts, reader, outcome, labeled, bool(charted))
            if review is not None:
                given = frame, roles, reader, placeholders, self._stopped
                of_readings = partial(_reader_of_readings, review.date_format, *given)
                read = partial(review.without(left_out).charts, frame, of_readings, time_unit)
            records = _read_times(frame, reader, roles, read, surrogates, deaths_known_until)
            if len(left_out):
                records = replace(records, left_out=((f"no {origin}", len(left_out)),))
            columns = reader.columns
            clusters = None if cluster is None else read_clusters(frame, cluster)
            landmarks = tuple(read_landmark(*x, columns, reader.visits) for x in measured.items())
            records = replace(
                records, id=id, cluster=clusters, roles=parts, doubts=doubts, landmarks=landmarks
            )
            if changes is not None:
                records = with_changes(records, changes, columns, placeholders, left_out)
            columns.check_unit(time_unit)
            records = records.with_ties()
            question_charts(outcome, labeled is not None, records, columns)
            records = with_chart_covariates(records, charted, labeled, placeholders)
            frame, in_years = records.frame, columns.clock.in_years
            known = [*frame.columns, *surrogates]
            records = replace(
                records,
                in_years=in_years,
                auxiliary=tuple(find(frame, x).name for x in records.auxiliary_columns(auxiliary)),
                labels=Labels.read(labels, time_label, time_unit, known, in_years, min_count),
            )
            records = with_probabilities(records, label_probability)
            question_filled_covariates(records, placeholders)
            if label_probability not in (None, ESTIMATE):
                records, index = _as_charts_alone(records, index)
        object.__setattr__(self, "_index", index)
        object.__setattr__(self, "_records", records)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Cohort cannot be changed. Make a new one from cohort.frame.")

    def __len__(self) -> int:
        return len(self._records.frame)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows, with their own index, and blanks for a covariate's placeholders."""
        frame = self._records.frame.copy(deep=not _COPY_ON_WRITE)
        frame.index = self._index
        if landmarks := self._records.landmarks:
            frame.attrs[_KNOWN_FROM] = {name: x.name for x in landmarks for name in x.covariates}
        return frame

    @property
    def n_labeled(self) -> int:
        """The number of reviewed charts."""
        return len(self._records.labeled)

    @property
    def auxiliary(self) -> list[str]:
        """The columns with which the surrogates are read, unless an analysis is given others."""
        return list(self._records.auxiliary)

    @property
    def changes(self) -> pd.DataFrame | None:
        """The changes as they were read: the id, ``time`` and the new values. None if it has none.

        One that gives a patient's first value has the time 0.
        """
        records = self._records
        return records.changes.table(records.frame.index) if records.changes else None

    @property
    def chart_covariates(self) -> dict[str, list[str]]:
        """The columns that only the charts have, each with its stand-ins."""
        return {name: list(x) for name, x in self._records.chart_covariates.items()}

    def counts(self) -> pd.DataFrame:
        """How many patients have each status, for the outcome and for each surrogate."""
        records = self._records
        whole = records.surrogates.get(OWN_OUTCOME, records.outcome)
        events = [("outcome", whole), *records.codes.items()]
        events += [(name, x[~np.isnan(x.lower)]) for name, x in records.partial.items()]
        table = pd.DataFrame([event.counts() for _, event in events], [name for name, _ in events])
        records.labels.attach(table)
        return table if table["interval"].any() else table.drop(columns="interval")

    def describe(
        self, columns: str | Sequence[str] | None = None, *, by: str | None = None
    ) -> pd.DataFrame:
        """The baseline table: the reviewed patients beside the unreviewed, or by arm.

        Parameters
        ----------
        columns : str or sequence of str, optional
            Columns, or surrogates by name. By default, the visits, surrogates and deaths, and each
            number or category of at most 20 levels that plays no other part in the cohort.
        by : str, optional
            A column whose levels take the place of the reviewed and the unreviewed. The last rows
            then have, as their ``_mean``, the person-time and the rates of codes, deaths and
            onsets.

        Returns
        -------
        pandas.DataFrame
            By ``variable`` and ``level``, the counts ``reviewed`` and ``unreviewed``, each with its
            ``_mean`` (for a level, its share) and ``_sd``, and the standardised difference ``smd``.
            With ``label_probability``, ``weighted_smd`` is that of the weighted charts from the
            whole cohort. Each stand-in is also set against its chart covariate, among the reviewed.
            `format_table` gives it as a journal prints it.
        """
        return baseline_table(self._records, columns, by)

    def records(self) -> pd.DataFrame:
        """Each patient as they were read, to check against the source.

        Returns
        -------
        pandas.DataFrame
            ``labeled``, and the onset's ``status`` and its bounds ``lower`` and ``upper``, which
            are blank for an unreviewed chart. Each surrogate has the same after its name. Any
            visits, entry, death, ``alive_until`` and chance of review follow. Dates are shown as
            years.
        """
        records = self._records
        rows = pd.RangeIndex(len(self))
        parts = [pd.DataFrame({"labeled": rows.isin(records.labeled)})]
        own = _as_read(records.surrogates.get(OWN_OUTCOME, records.outcome))
        parts += [own if len(own) == len(rows) else own.set_axis(records.labeled).reindex(rows)]
        if records.answers is not None:
            parts[-1].loc[records.answers.undetermined, "status"] = "undetermined"
        codes = records.codes | records.partial
        parts += [_as_read(x).add_prefix(f"{name}_") for name, x in codes.items()]
        window, death = records.window, records.death
        others = {
            "first_visit": window and window.first,
            "last_visit": window and window.last,
            "entry": records.entry,
            "death": None if death is None else np.where(death < np.inf, death, np.nan),
            "alive_until": None if records.alive_until is None else records.vital_end,
            "label_probability": records.probability,
        }
        parts += [pd.DataFrame({k: x for k, x in others.items() if x is not None}, rows)]
        table = pd.concat(parts, axis=1).set_axis(records.frame.index).copy()
        words = {
            f"{name}_{part}": f"{records.labels(name)}: {part}"
            for name in codes
            for part in ("status", "lower", "upper")
        }
        return records.labels.attach(table, words=words)

    def subset(self, rows: Any, name: str | None = None) -> Self:
        """The cohort of some of these patients, with the same roles and a further step in its flow.

        Parameters
        ----------
        rows : str or array of bool
            A condition as in ``DataFrame.query``, such as ``"age >= 65"``, or a value for each row.
            It must not depend on what a chart showed.
        name : str, optional
            Why the others are left out, for `flow`.
        """
        records = self._records
        if isinstance(rows, str):
            name, rows = name or f"not {rows}", _meeting(self.frame, rows, records)
        if isinstance(rows, pd.Series) and not rows.index.equals(self._index):
            raise DataError("rows has another index than cohort.frame. Make it from that table.")
        kept = np.asarray(rows.fillna(False).infer_objects() if hasattr(rows, "fillna") else rows)
        if kept.dtype != bool or kept.shape != (len(self),) or not kept.any():
            raise DataError("rows must be true or false for each patient, and true for some.")
        lost = (name or "not in the subgroup", int(np.sum(~kept)))
        own = replace(records.take(np.flatnonzero(kept)), left_out=(*records.left_out, lost))
        return with_records(self, own, self._index[kept])

    def flow(self, fit: Any = None) -> pd.DataFrame:
        """The flow of patients and charts, from the tables to those that a `fit` analysed.

        Returns
        -------
        pandas.DataFrame
            By ``step``, a number of ``patients`` and its ``kind``: those who ``remain``, those
            ``left out`` since the last such row, or some ``of these``.
        """
        return flow_table(self._records, fit)

    def plot_flow(self, fit: Any = None, *, ax: Any = None) -> Any:
        """Draw `flow` as a diagram, and return its Matplotlib axes."""
        return flow_diagram(self.flow(fit), ax)

    def _page(self) -> Page:
        records = self._records
        shown = records.labels.count
        title = f"Cohort of {shown(len(self))} patients, {shown(self.n_labeled)} labeled"
        notes = []
        if records.answers is not None and (lost := records.answers.unanswered.sum()):
            notes.append(
                f"{shown(lost)} more charts gave no answer. The others are weighted by their "
                "estimated chance of one. See flow()."
            )
        elif records.probability is not None:
            known = "estimated" if records.is_estimated else "known"
            notes.append(f"Charts are weighted by their {known} chances of review.")
        for name, own in records.partial.items():
            count = shown(np.sum(~np.isnan(own.lower)), len(self))
            notes.append(f"{name!r} was read for {count} patients.")
        if records.auxiliary:
            notes.append(f"The surrogates are read with {listing(records.auxiliary)}.")
        for name, others in records.chart_covariates.items():
            standing = f", and the others have {listing(others)}" * bool(others)
            notes.append(f"Only the labeled have {name!r}{standing}.")
        for name, path in records.changes.columns.items():
            changed = len(np.unique(path.patient[path.time > -np.inf]))
            notes.append(f"{name!r} changes for {shown(changed, len(self))} patient(s).")
        if records.cluster is not None:
            notes.append(f"They are in {len(np.unique(records.cluster)):,} clusters.")
        if records.entry is not None:
            idle = shown(np.sum(~records.outcome.counted), self.n_labeled)
            notes.append(f"Entry is delayed. The records of {idle} labeled patients end by then.")
        notes += [
            f"A fit that uses {listing(x.covariates)} starts at {x.name!r}, and leaves out earlier "
            "onsets. Other fits use them."
            for x in records.landmarks
            if records.has_time_after(x.end)
        ]
        if records.death is not None:
            died = np.isfinite(records.death)
            later = records.window and np.sum(died & (records.death > records.window.last))
            after = f", {shown(later, died.sum())} of them after their last visit" if later else ""
            notes.append(f"{shown(died.sum(), len(self))} patients died{after}.")
        return Page(title, self.counts().rename(index=records.labels), notes)


def records_of(cohort: Any, *, reviewed: bool = True) -> Records:
    if not isinstance(cohort, Cohort):
        raise DataError(
            f"Expected a Cohort, not {type(cohort).__name__}. Make one with "
            "Cohort(frame, outcome=('time', 'status'))."
        )
    if reviewed and not cohort.n_labeled:
        raise DataError(
            "No row is labeled: no outcome is given, or it is blank or false throughout. Fill it "
            "in for the reviewed charts. To plan them, see forecast_precision and choose_charts."
        )
    return cohort._records


def with_records(cohort: C, records: Records, index: pd.Index | None = None) -> C:
    """A cohort of the same kind, with other records."""
    own = copy.copy(cohort)
    vars(own).update(_records=records, _index=cohort._index if index is None else index)
    return own


def _meeting(frame: pd.DataFrame, condition: str, records: Records) -> Any:
    charted = [x for x, role in records.roles.items() if role == OUTCOME]
    charted += records.unknown_among(records.chart_covariates)
    if INDEX in frame:  # new users are chosen by what was known at their start
        charted += [x for x, role in records.roles.items() if role == FOLLOW_UP and x in frame]
        charted += [x for each in records.landmarks if each.end.any() for x in each.covariates]
    try:
        return frame.drop(columns=charted).eval(condition, level=2)
    except (NameError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(
            f"The condition {condition!r} fails: {error}. It may use any column but those from the "
            "charts, or for new users from after the index, since to choose by them would bias a "
            "fit."
        ) from None


def _read_times(
    frame: pd.DataFrame,
    reader: EventReader,
    roles: Roles,
    read_charts: Callable[[], tuple[Charts, Answers]],
    surrogates: Mapping[str, Event],
    deaths_known_until: Any,
) -> Records:
    """The records with all of a table's times."""
    columns, visits, window = reader.columns, reader.visits, reader.window
    steps: dict[Any, Any] = {None: read_charts}
    codes = independently(steps | {k: partial(reader.surrogate, x) for k, x in surrogates.items()})
    (onsets, has_label, as_given, undetermined, undated), answers = codes.pop(None)
    answers = replace(answers, undetermined=undetermined, undated=undated)
    is_plain = np.isnan(answers.first.lower) & ~(answers.unanswered | undated | answers.adjudicated)
    in_part = {name: codes.pop(name) for name in surrogates if np.isnan(codes[name].lower).any()}
    rows = np.flatnonzero(has_label)
    onsets = onsets[rows]
    charts = ReviewedOnsets(rows, onsets, as_given)
    entry = None
    if roles.entry is not None:
        entry = read_entry(roles.entry, columns, visits, charts)
    elif (window is None or columns.from_index or not window.first.any()) and _ill_at_zero(
        onsets, codes
    ):
        entry = np.zeros(len(frame))
        question_straddling(
            columns, [*roles.onsets, *roles.bounds, *roles.times, ""][0], entry, charts
        )
    death = None if roles.death is None else read_death(roles.death, columns, visits, charts)
    if death is not None and onsets.left.any() and entry is None and window is None:
        raise DataError(
            "With left-censored onsets, death= needs window= or entry=. Nobody who died before "
            "a first visit is in the table, so mortality can be counted only from that visit."
        )
    death, alive_until = read_registry(
        deaths_known_until, roles.death, columns, visits, death, charts
    )
    return Records(
        frame,
        rows,
        replace(onsets, entry=None if entry is None else entry[rows]),
        {name: replace(x, entry=entry) for name, x in codes.items()},
        window,
        None,
        columns.clock.in_years,
        entry,
        death,
        columns.clock.dating,
        alive_until=alive_until,
        answers=None if is_plain.all() else answers,
        partial=in_part,
    )


def _own_charts(
    reader: EventReader, outcome: Event | None, marks: str | None, may_be_whole: bool
) -> tuple[Charts, Answers]:
    return reader.outcome(outcome, marks, may_be_whole), Answers.none(len(reader.columns.index))


def _columns_of(outcome: Event | None, labeled: str | None) -> list[str]:
    roles = Roles([] if outcome is None else [outcome], labeled=labeled)
    return [*roles.times, *roles.others]


def _id_for(review: Any, frame: pd.DataFrame, id: Any, outcome: Any, labeled: Any) -> Any:
    if not isinstance(review, ChartReadings):
        raise DataError("review= takes a Review, as in Review(sheet, 'onset', id='mrn').")
    if outcome is not None or labeled is not None:
        raise DataError("A Review has the outcome, so leave out outcome= and labeled=.")
    if id is None and not answering([*frame.columns, frame.index.name], review.ids.name):
        raise DataError("With review=, name the table's column of patients as id=.")
    return review.ids.name if id is None else id


def _reader_of_readings(
    form: str | None,
    frame: pd.DataFrame,
    roles: Roles,
    reader: EventReader,
    placeholders: Any,
    stopped: Floats | float,
    places: Ints,
    cells: pd.DataFrame,
    outcome: Event,
) -> EventReader:
    """One for the `cells` of some readings, beside their patients' origin, visits and entry."""
    dating = reader.columns.clock.dating
    names = [x for x in (dating.origin, *(roles.window or ()), roles.entry) if x is not None]
    own = {x: find(frame, x).iloc[places].array for x in names}
    table = pd.concat([pd.DataFrame(own, cells.index), cells], axis=1)
    table.attrs = frame.attrs | cells.attrs
    if form is not None:
        forms = {x: format_of(table[x], dating.date_format) for x in own}
        forms |= dict.fromkeys(Roles([outcome]).times, form)
        dating = Dating(dating.origin, {k: x for k, x in forms.items() if x}, dating.resolution)
    return EventReader(
        table, Roles([outcome], roles.window, entry=roles.entry), {x: x for x in MEANINGS}, dating,
        placeholders, [*frame.columns, *reader.columns.elsewhere],
        np.broadcast_to(stopped, len(frame))[places], takes_early_dates=True,
    )  # fmt: skip


def _as_charts_alone(records: Records, index: pd.Index) -> tuple[Records, pd.Index]:
    """Where the table has only drawn charts, the answered stand for their larger cohort alone."""
    if (answers := records.answers) is None or not answers.unanswered.any():
        return records, index
    if len(records.labeled) + answers.unanswered.sum() < len(index):
        return records, index
    lost = ("no answer from the chart", int(answers.unanswered.sum()))
    own = replace(records.take(records.labeled), left_out=(*records.left_out, lost))
    return own, index[records.labeled]


def _covariates_by_time(frame: pd.DataFrame, known_from: Any) -> dict[Any, list[Any]]:
    """By column of times, the covariates that are known from then."""
    if known_from is None:
        named = {x.removesuffix(KNOWN_FROM_SUFFIX): x for x in map(str, frame.columns)}
        pairs = (
            frame.attrs.get(_KNOWN_FROM, {}) | {k: x for k, x in named.items() if k != x}
        ).items()
        known_from = {k: x for k, x in pairs if k in frame and x in frame}
    if not isinstance(known_from, Mapping):
        raise DataError("known_from maps covariates to times: known_from={'bmi': 'weighed_at'}.")
    frame.attrs.pop(_KNOWN_FROM, None)
    out: dict[Any, list[Any]] = {}
    for name, time in known_from.items():
        check_name(time, " in known_from=")
        out.setdefault(time, []).append(name if name in frame else find(frame, name).name)
    return out


def _ill_at_zero(onsets: Outcome, codes: Mapping[str, Outcome]) -> bool:
    """Whether some were never at risk. A code alone is no cause to lose exact onsets at 0."""
    events = [onsets] if (onsets.upper == 0).any() else codes.values()
    return any((x.left & (x.upper == 0)).any() for x in events)


def _blank_covariates(frame: pd.DataFrame, roles: Mapping[Any, str], placeholders: Any) -> None:
    """Blank the covariates' placeholders in place, and note which columns have no others."""
    frame.attrs.pop(CLEARED, None)
    if placeholders is None:
        return
    for j, name in enumerate(frame.columns):
        if name not in roles:
            frame.isetitem(j, without_covariate_placeholders(frame.iloc[:, j], placeholders))
    if isinstance(placeholders, Mapping):
        frame.attrs[CLEARED] = [x for x in frame.columns if declared(placeholders, x) is not None]


def _for_a_fit(
    frame: pd.DataFrame, roles: Mapping[Any, str], doubts: Mapping[Any, str]
) -> Iterator[str]:
    """The doubts that a fit would meet, if it used their columns."""
    found = [doubt_of_quantity(column) for name, column in frame.items() if name not in roles]
    return (f"Only if a fit uses it: {x}" for x in [*found, *doubts.values()] if x)


def _without_origin(frame: pd.DataFrame, origin: str | None, placeholders: Any) -> Mask:
    """The patients whose origin is a placeholder, and who therefore have no times."""
    if origin is None:
        return np.zeros(len(frame), dtype=bool)
    unplaced = without_placeholders(find(frame, origin), placeholders)[1]
    if unplaced.all():
        raise DataError(f"Column {origin!r} has only placeholders. Name another origin=.")
    if unplaced.any():
        warn(
            f"Left out {unplaced.sum():,} patient(s) whose {origin!r} is a placeholder, and who so "
            f"have no times: {locate(frame.index, unplaced)}.",
            DataWarning,
        )
    return unplaced


def _roles_of(frame: pd.DataFrame, roles: Roles, others: list[Any]) -> dict[Any, str]:
    out = dict.fromkeys((x for x in others if x is not None), "other")
    out |= {x: FOLLOW_UP for x in [*roles.times, *roles.statuses, roles.labeled] if x is not None}
    out |= {roles.window[0]: FIRST_VISIT} if roles.window else {}
    return {frame.columns[j]: role for k, role in out.items() for j in answering(frame.columns, k)}


def _as_read(outcome: Outcome) -> pd.DataFrame:
    kinds = [outcome.left, outcome.exact, outcome.right, np.isnan(outcome.lower)]
    status = np.select(kinds, ["left", "exact", "right", "unreviewed"], "interval")
    return pd.DataFrame({"status": status, "lower": outcome.lower, "upper": outcome.upper})
