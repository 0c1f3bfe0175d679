"""The reviewed beside the unreviewed: what only charts have, the baseline table, and the design.

References
----------
Austin (2009), Statistics in Medicine 28, 3083-3107.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, doubt, listing
from bayes_dcssl._support._suppression import GROUPS
from bayes_dcssl.data._covariates import Covariate, is_blank, read_covariate, subgroups
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import FIRST_VISIT, OWN_OUTCOME, Records
from bayes_dcssl.data._table import (
    MISSING,
    answering,
    check_name,
    check_whole_ids,
    distinct,
    find,
    find_id,
    flags,
    locate,
    numbers,
    parse_numbers,
    plain,
    question,
    refuse,
)
from bayes_dcssl.data._words import confirmation
from bayes_dcssl.numerics._newton import PriorBlock, Ridge

# A column with more levels than this is shown only on request. It may well hold names.
_MOST_LEVELS = 20
# Rates are for so many units of time.
_PER = 1_000
# A row: its variable, its level, and each patient's value, which is NaN where it does not count.
_Row = tuple[str, Any, Floats | Mask]

# A stand-in that is unusual so many times as often as its charts suggests that those were filled.
_TOO_COMMON = 2
_UNREAD = "unknown|missing|(not |un)(read|reviewed)"

ESTIMATE = "estimate"
# First guesses at the size of coefficients, in log odds: for a code, and for all else. They are
# generous, since shrinking a chance biases a fit, while a needless term does not.
_STRONG, _WEAK = 3.0, 1.0
# So many charts would be missing from a side of a surrogate by chance once in 20,000 reviews. A
# stand-in is seldom right in every chart, once so many have other than the commonest value.
_EXPECTED = 10
# One chart cannot speak for more than the inverse of this.
_LEAST_ANSWERED = 0.03
# The weighted charts must stand for at least this share of the cohort, and at most its inverse.
_STAND_FOR = 0.67


# --- Covariates that only the charts have, and the columns that stand in for them.


def read_stand_ins(
    frame: pd.DataFrame, given: Any, roles: Mapping[Any, str]
) -> dict[Any, list[Any]]:
    """``chart_covariates=``, with the table's own name for each column."""
    if not isinstance(given, Mapping | None):
        raise DataError(
            "chart_covariates maps each to its stand-in, or to None: "
            "chart_covariates={'smoker': 'smoker_code', 'stage': None}."
        )
    out = {}
    for name, others in (given or {}).items():
        listed = others if isinstance(others, list | tuple) else [others] * (others is not None)
        out[find(frame, name).name] = list(dict.fromkeys(find(frame, x).name for x in listed))
    if taken := [x for x in out if x in roles or any(x in each for each in out.values())]:
        raise DataError(
            f"Column {listing(taken)} is a chart covariate, so it cannot be a stand-in or play "
            "another part. Keep the charts' values and everyone's in columns of their own."
        )
    return out


def with_chart_covariates(
    records: Records, columns: dict[Any, list[Any]], marks: str | None, placeholders: Any
) -> Records:
    """The records with these. If everyone's outcome is known, it becomes a perfect surrogate."""
    if not columns:
        return records
    frame, n = records.frame, len(records.frame)
    known = {name: _is_given(frame[name]) for name in columns}
    has_any = np.any([*known.values()], axis=0)
    read = np.isin(np.arange(n), records.labeled)
    if read.all():
        read = has_any if marks is None else flags(find(frame, marks))
    elif 2 * np.sum(read & ~has_any) > n:
        raise DataError(
            f"Most patients have an outcome and no chart covariate, but the outcome is blank in "
            f"{locate(frame.index, ~read)}. It must be known for everyone, or only from the "
            "charts. Fill these in or remove them."
        )
    if len(records.labeled) == n > read.sum():
        surrogates = {OWN_OUTCOME: records.outcome} | records.surrogates
        rows = np.flatnonzero(read)
        records = replace(
            records, labeled=rows, outcome=records.outcome[read], surrogates=surrogates
        )
    drawn = read if records.answers is None else read | records.answers.unanswered
    for name, others in columns.items():
        for other in others:
            lacking = ~_is_given(frame[other])
            if (known[name].all() and 2 * lacking.sum() > n) or lacking[~read].all() > read.all():
                raise DataError(
                    f"The stand-in {other!r} is blank in {locate(frame.index, lacking)}, and "
                    "everyone needs one. If the charts gave it, name it first: "
                    f"chart_covariates={{{other!r}: {name!r}}}."
                )
            if not read.all() and (argument := confirmation(placeholders, other)):
                _question_overwritten(frame[name], frame[other], known[name], argument)
        remedy = "Blank it there. Keep any values from elsewhere in a stand-in."
        problem = "is a chart covariate, but has a value where no chart was read,"
        question(frame[name], known[name] & ~drawn, problem, remedy)
    return replace(records, chart_covariates=columns)


def _is_given(column: pd.Series) -> Mask:
    return distinct(column, MISSING)[0] >= 0


def question_filled_covariates(records: Records, placeholders: Any) -> None:
    """Ask if the unread were given a value, where it seems that every chart was read."""
    frame = records.frame
    if len(records.labeled) < len(frame):
        return
    is_sample = records.probability is not None and records.probability.min() < 1
    for name, others in records.chart_covariates.items():
        counts, *theirs = (frame[x].value_counts() for x in (name, *others))
        if not (len(counts) and (argument := confirmation(placeholders, name))):
            continue
        rest = counts.iloc[1:].sum()
        is_heap = any(x.iloc[1:].sum() > _TOO_COMMON * rest + _EXPECTED for x in theirs)
        if is_sample or is_heap or re.search(_UNREAD, plain(counts.index[0])):
            doubt(
                f"The chart covariate {name!r} has a value for every patient, most often "
                f"{listing(counts.index[:1])}. Leave it blank where no chart was read. If every "
                f"one of these was, pass {argument}."
            )


def _question_overwritten(
    truth: pd.Series, stand_in: pd.Series, known: Mask, argument: str
) -> None:
    """Ask about a stand-in that repeats the charts, in every row where they are `known`."""
    one, other = (distinct(x[known], MISSING)[0] for x in (truth, stand_in))
    pairs = np.unique([one, other], axis=1).shape[1]
    is_copy = pairs == len(np.unique(one)) == len(np.unique(other))
    if 2 * pairs > len(one):  # any two columns of measurements pair off
        charts, others = (parse_numbers(x[known].tolist()) for x in (truth, stand_in))
        is_copy = bool(np.allclose(charts, others))
    if is_copy and len(one) - np.bincount(one).max(initial=0) >= _EXPECTED:
        doubt(
            f"The stand-in {stand_in.name!r} agrees with {truth.name!r} in every chart, so it "
            "seems to have been overwritten from them, which would bias a fit. Give it as it was "
            f"before the review. If it is, pass {argument}."
        )


def pairs_with_stand_ins(records: Records) -> Iterator[tuple[Any, Covariate, Any, Covariate]]:
    """Each stand-in's name and values, and then its chart covariate's."""
    for name, others in records.chart_covariates.items():
        for other in others:
            yield other, _read(records.frame[other]), name, _read(records.frame[name])


# --- The baseline table: reviewed patients beside the unreviewed.


def baseline_table(records: Records, columns: str | Sequence[str] | None, by: Any) -> pd.DataFrame:
    """As ``Cohort.describe``."""
    frame, n = records.first_values, len(records.frame)
    if columns is None:
        known = covariates_of(records) | ({} if by else _charted(records))
        known = {k: x for k, x in known.items() if not (by and answering([k], by))}
        names, rows = list(known), [*_of_columns(known, records), *_of_records(records)]
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
        rows = [row for name in names for row in _of_name(name, frame, records)]
    reviewed = np.isin(np.arange(n), records.labeled)
    groups = dict(zip(GROUPS, (reviewed, ~reviewed), strict=True))
    if by is not None:
        if unknown := records.unknown_among([by, *names]):
            raise DataError(f"Only the charts have {listing(unknown)}. Describe it without by=.")
        groups = {str(k): x for k, x in subgroups(frame, by, "Give these a level.").items()}
    weights = records.weights if by is None else None
    index = [("Patients", "")]
    cells: list[dict[str, Any]] = [{name: int(x.sum()) for name, x in groups.items()}]
    charted = {records.labels(name) for name in records.unknown_among(names)}
    against = [] if by else list(_against_charts(records, names))
    for k, (variable, level, values) in enumerate([*rows, *against]):
        line = _compared(values, groups, weights if k < len(rows) else None)
        if variable in charted or k >= len(rows):  # only the charts have these
            line = {name: x for name, x in line.items() if name.startswith(GROUPS[0])}
        index.append((variable, level))
        cells.append(line)
    for variable, line in _rates(records, groups) if by else ():
        index.append((variable, ""))
        cells.append(line)
    table = pd.DataFrame(cells, pd.MultiIndex.from_tuples(index, names=["variable", "level"]))
    order = [f"{group}{part}" for group in groups for part in ("", "_mean", "_sd")] + ["smd"]
    order += ["weighted_smd"] * (weights is not None)
    return records.labels.attach(table.reindex(columns=order))


def _rates(records: Records, groups: dict[str, Mask]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each group's time under observation, and its events with their rate in the time at risk."""
    records = records.dated()
    window, labels, n = records.window, records.labels, len(records.frame)
    starts = [x for x in (None if window is None else window.first, records.entry) if x is not None]
    start, rows = np.max([np.zeros(n), *starts], axis=0), np.arange(n)
    unit = f"person-{labels.unit or 'time'}"

    def line(event: Outcome, among: Ints, weights: Floats | float = 1.0) -> dict[str, Any]:
        time = (event.lower.clip(min=start[among]) + event.time) / 2 - start[among]
        is_new = ~event.right & (event.upper > start[among])
        out: dict[str, Any] = {}
        for name, member in groups.items():
            own = weights * member[among]
            spent = np.sum(own * time.clip(min=0) * (is_new | event.right))
            out[name] = int(np.sum(is_new & member[among]))
            out[f"{name}_mean"] = _PER * np.sum(own * is_new) / spent if spent else np.nan
        return out

    if window is not None:
        length = (window.last - start).clip(min=0)
        spans = {f"{name}_mean": length[x].sum() for name, x in groups.items()}
        yield unit.capitalize(), spans | {name: int(x.sum()) for name, x in groups.items()}
    per = f"per {_PER:,} {unit}"
    for name, code in records.surrogates.items():
        yield f"{labels(name)}, {per}", line(code, rows)
    if records.has_vital_follow_up:
        assert records.death is not None
        yield f"Deaths, {per}", line(Outcome(records.vital_end, records.death), rows)
    if len(records.labeled) > 0 and OWN_OUTCOME not in records.surrogates:
        yield "Charts", {name: int(x[records.labeled].sum()) for name, x in groups.items()}
        weights = 1.0 if records.weights is None else records.weights
        yield f"Onsets in the charts, {per}", line(records.outcome, records.labeled, weights)


def _read(column: pd.Series) -> Covariate:
    """A column's values. Two numbers are two levels, since their mean gives their counts."""
    values = read_covariate(column)
    if isinstance(values, pd.Categorical):
        return values
    distinct = np.unique(values[~np.isnan(values)])
    if np.isin(distinct, (0, 1)).all():
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), ["no", "yes"])
    if len(distinct) == 2:
        names = [np.format_float_positional(x, trim="-") for x in distinct]
        return pd.Categorical(values, distinct).rename_categories(names)
    return values


def covariates_of(records: Records) -> dict[Any, Covariate]:
    """The columns with no other role that are known of the unreviewed, but no dates or ids."""
    frame = records.first_values
    others = np.delete(np.arange(len(frame)), records.labeled)
    out = {}
    for name, column in frame.items():
        is_id = re.search(r"(^|[\W_])id$", str(name), re.IGNORECASE) and column.dtype.kind in "iuf"
        if (
            is_id
            or name in records.roles
            or name in (*records.auxiliary, *records.chart_covariates)
        ):
            continue
        with suppress(DataError, TypeError):
            values = _read(column)
            known = ~is_blank(values)
            many = isinstance(values, pd.Categorical) and (
                len(values.categories) > min(_MOST_LEVELS, len(frame) / 2)
            )
            if not many and known[others if len(others) else slice(None)].any():
                out[name] = values
    return out


def _charted(records: Records) -> dict[Any, Covariate]:
    """The chart covariates that are numbers or have few levels."""
    out = {}
    for name in records.chart_covariates:
        with suppress(DataError):
            out[name] = _read(records.frame[name])
    return {k: x for k, x in out.items() if len(getattr(x, "categories", ())) <= _MOST_LEVELS}


def _against_charts(records: Records, names: Sequence[Any]) -> Iterator[_Row]:
    """A cross-table of each stand-in among these columns with its charts, or its error."""
    for other, standing, name, truth in pairs_with_stand_ins(records):
        if not (answering(names, other) or answering(names, name)):
            continue
        one, two = records.labels(other), records.labels(name)
        if not isinstance(standing, pd.Categorical):
            if not isinstance(truth, pd.Categorical):
                yield f"{one} less {two}", "", standing - truth
                continue
            for k, level in enumerate(truth.categories):
                yield f"{one} if {two} = {level}", "", np.where(truth.codes == k, standing, np.nan)
        elif len(standing.categories) <= _MOST_LEVELS:
            for j, shown in enumerate(standing.categories):
                among = standing.codes == j
                if not isinstance(truth, pd.Categorical):
                    yield f"{two} if {one} = {shown}", "", np.where(among, truth, np.nan)
                    continue
                for k, level in enumerate(truth.categories):
                    yield f"{one} and {two}", f"{shown} and {level}", among & (truth.codes == k)


def _of_name(name: str, frame: pd.DataFrame, records: Records) -> Iterator[_Row]:
    if name in records.surrogates | records.partial:
        return _of_surrogate(name, records)
    column = find(frame, name)
    if records.window is not None and records.roles.get(column.name) == FIRST_VISIT:
        return _of_columns({column.name: records.window.first}, records)
    return _of_columns({column.name: _read(column)}, records)


def _of_surrogate(name: str, records: Records) -> Iterator[_Row]:
    code = (records.surrogates | records.partial)[name]
    unread = np.isnan(code.lower)
    kinds = {
        "never": code.right,
        "by the first visit": code.left,
        "later": ~(code.right | code.left | unread),
    } | ({"not read": unread} if unread.any() else {})
    return ((records.labels(name), level, has) for level, has in kinds.items())


def _of_columns(columns: dict[Any, Covariate], records: Records) -> Iterator[_Row]:
    for name, values in columns.items():
        label, blank = records.labels(name), is_blank(values)
        if isinstance(values, pd.Categorical):
            yield from ((label, x, values.codes == k) for k, x in enumerate(values.categories))
        else:
            yield label, "", np.where(blank, np.nan, values)
        if records.unknown_among([name]):
            blank = blank & np.isin(np.arange(len(blank)), records.labeled)
        if blank.any():
            yield label, "(missing)", blank


def _of_records(records: Records) -> Iterator[_Row]:
    labels = records.labels
    if (window := records.window) is not None:
        own = [labels.names.get(x) for x, role in records.roles.items() if role == FIRST_VISIT]
        first = next(filter(None, own), f"{labels.time or 'Time'} at the first visit")
        if window.first.any():
            yield labels.axis(first), "", window.first
        yield labels.axis("Length of record"), "", window.last - window.first
    for name in [*records.surrogates, *records.partial]:
        yield from _of_surrogate(name, records)
    if records.death is not None:
        died = np.isfinite(records.death)
        yield from (("Died", level, x) for level, x in {"no": ~died, "yes": died}.items())


def _compared(
    values: Floats | Mask, groups: dict[str, Mask], weights: Floats | None
) -> dict[str, Any]:
    """Each group's count, mean and SD, and the difference of the means in their typical SD.

    That is the reviewed less the rest, or else the group that is furthest from the first, less it.
    """
    out: dict[str, Any] = {}
    is_level = values.dtype == bool
    variances = []
    for name, rows in groups.items():
        own = pd.Series(values[rows])
        out |= {name: int(own.sum() if is_level else own.count()), f"{name}_mean": own.mean()}
        out[f"{name}_sd"] = np.nan if is_level else own.std()
        variances.append(own.var(ddof=0 if is_level else 1))

    def standardised(one: float, other: float) -> float:
        """Infinite for groups that differ and do not vary."""
        return 0.0 if isclose(one, other) else (one - other) / np.sqrt(np.mean(variances))

    first, *others = (
        out[f"{name}_mean"] for name in (GROUPS[::-1] if (*groups,) == GROUPS else groups)
    )
    with np.errstate(all="ignore"):
        out["smd"] = max((standardised(x, first) for x in others), key=abs, default=np.nan)
        if weights is not None:
            charts = values[groups[GROUPS[0]]].astype(float)
            known = ~np.isnan(charts)
            mean = charts[known] @ weights[known] / weights[known].sum()
            out["weighted_smd"] = standardised(mean, float(np.nanmean(values * 1.0)))
    return out


# --- How the charts were sampled: their clusters, and their chances, given or estimated.


def read_clusters(frame: pd.DataFrame, name: str) -> Ints:
    """Each patient's cluster, numbered from 0. Spaces around a name do not count."""
    check_name(name, " for cluster=")
    column = find_id(frame, name)
    codes, values = distinct(column, frozenset({""}))
    refuse(column, codes < 0, "is blank", "Give a patient who is alone a value of their own.")
    check_whole_ids(column)
    stripped = pd.Series([x.strip() if isinstance(x, str) else x for x in values])
    clusters, _ = pd.factorize(stripped)
    return clusters[codes]


def with_probabilities(records: Records, name: str | None) -> Records:
    """The records with each patient's chance of being drawn, and then of an answer."""
    if (answers := records.answers) is None:
        return _with_draws(records, name)
    labeled, n = records.labeled, len(records.frame)
    drawn = np.union1d(labeled, np.flatnonzero(answers.unanswered))
    whole = _with_draws(replace(records, labeled=drawn), name)
    probability = whole.probability
    answers = replace(answers, drawn=np.isin(np.arange(n), drawn), draw=probability)
    if 0 < len(labeled) < len(drawn):
        chance, loadings = _chances_of_answer(whole, labeled)
        answers, probability = (
            replace(answers, chance=chance, loadings=loadings),
            whole.chances * chance,
        )
    if (undated := answers.undated[labeled]).any():
        cases = labeled[~records.outcome.right]
        if not len(dated := np.setdiff1d(cases, labeled[undated])):
            raise DataError(
                "Every onset is undated. Mark the prevalent ones, and date some others."
            )
        ridge, chance = Ridge(known_of_everyone(whole, cases, dated), cases), np.ones(n)
        fitted = ridge.probabilities(1.0 * np.isin(cases, dated), np.ones(len(cases)), own=True)
        chance[dated] = fitted[dated]
        answers = replace(answers, dated=chance)
    return replace(whole, labeled=labeled, probability=probability, answers=answers)


def _chances_of_answer(records: Records, answered: Ints) -> tuple[Floats, sparse.csr_array]:
    """Everyone's chance of an answer if their chart is drawn, and the `ReviewDesign`'s loadings.

    The labeled rows of these `records` are all who were drawn.
    """
    drawn = records.labeled
    blocks = known_of_everyone(records, drawn, answered)
    if records.probability is not None:
        blocks.append(PriorBlock(_columns(records.probability), _WEAK))
    ridge, yes = Ridge(blocks, drawn), np.isin(drawn, answered)
    chance = ridge.probabilities(1.0 * yes, np.ones(len(drawn)), own=True)
    if (hopeless := chance[drawn] < _LEAST_ANSWERED).sum() >= _EXPECTED:
        raise DataError(
            f"Charts like those in {locate(records.frame.index[drawn], hopeless)} hardly ever gave "
            "an answer, so none can speak for them. Leave all such patients out of the cohort, by "
            "what is known of everyone, or read some again."
        )
    x, missed = ridge.x[yes], 1 - chance[answered, None]
    information, prior = x.T @ (missed * x), np.diag(ridge.precision)
    root = np.linalg.solve(information + prior, np.linalg.cholesky(information + 2 * prior))
    rows = sparse.eye_array(len(chance), format="csc")[:, answered]
    return chance, sparse.csr_array(rows @ sparse.csr_array(missed * x @ root))


def _with_draws(records: Records, name: str | None) -> Records:
    """The records with each patient's chance of review, which only the unlabeled may lack."""
    if name is None:
        return records
    if name == ESTIMATE and not answering(records.frame.columns, name):
        return replace(records, probability=_estimated(records), is_estimated=True)
    column, labeled = find(records.frame, name), records.labeled
    probability = numbers(column)
    bad = (probability < 0) | (probability > 1)
    bad[labeled] |= ~(probability[labeled] > 0)
    refuse(
        column,
        bad,
        "is not a probability above 0 and at most 1",
        "Give each chart's chance of being chosen for review, not a weight or a percentage.",
    )
    for surrogate in records.partial.values():  # charts may be drawn only among those it read
        probability = np.where(np.isnan(surrogate.lower) & (probability == 0), np.nan, probability)
    if (probability == 0).any():
        refuse_one_sided_review(records, probability == 0)
        remedy = (
            "No chart can speak for them, so read some of theirs too. Remove them only if that "
            "depends on no code or outcome, as when a whole site was left out."
        )
        refuse(column, probability == 0, "gives no chance of review", remedy)
    return replace(records, probability=probability)


def refuse_one_sided_review(records: Records, unreachable: Mask | None = None) -> None:
    """Refuse a review of only the patients with a code, or of only those without one."""
    labeled = records.labeled
    codes = {repr(name): ~code.right for name, code in records.surrogates.items()}
    if len(codes) > 1:
        codes = {"any surrogate": np.any(list(codes.values()), axis=0)} | codes
    for name, coded in codes.items():
        for side, unread, left in [("with", ~coded, "PPV"), ("without", coded, "NPV")]:
            if unreachable is None:
                is_clear = len(labeled) * unread.mean() >= _EXPECTED
            else:
                is_clear = bool(unread.any() and unreachable[unread].all())
            if is_clear and not unread[labeled].any():
                raise DataError(
                    f"Only charts {side} {name} were read, so nothing tells how often the others, "
                    f"in {locate(records.frame.index, unread)}, have the onset. Some uncoded and "
                    "some coded charts must be read, each with a known chance, for any risk or "
                    f"ratio. Until then only the {left} can be had, from accuracy() on a cohort "
                    "without label_probability=."
                )


def marks_the_review(values: Covariate, labeled: Ints) -> bool:
    """Whether a column says whose charts were drawn, as a plan's "chosen" or a wave's number does.

    It does if nearly every chart is in a level that was mostly reviewed, and few others are.
    """
    levels = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
    if len(levels.categories) > len(labeled) / 2:
        return False
    charts, patients = levels[labeled].value_counts(), levels.value_counts()
    mostly = 2 * charts > patients
    is_flag = len(patients) <= 2 and (charts == patients)[mostly].all()
    return bool(mostly.any() and (is_flag or mostly[charts > 0].all()))


def _estimated(records: Records) -> Floats:
    """Everyone's chance of review, by logistic regression on all that is known of everyone.

    Taking the chances as known afterwards errs toward wider intervals.
    """
    n, labeled = len(records.frame), records.labeled
    if not 0 < len(labeled) < n:
        raise DataError(
            f"label_probability={ESTIMATE!r} compares the reviewed patients with the rest, so the "
            "table needs both."
        )
    refuse_one_sided_review(records)
    rows, blocks = np.arange(n), known_of_everyone(records, np.arange(n), labeled)
    chances = Ridge(blocks, rows).probabilities(np.isin(rows, labeled) * 1.0, np.ones(n), own=True)
    stand_for = np.sum(1 / chances[labeled]) / n
    if not _STAND_FOR < stand_for < 1 / _STAND_FOR:
        raise DataError(
            f"With estimated chances, the charts stand for {stand_for:.0%} of the cohort. Some "
            "patients had next to no chance of review, such as those in "
            f"{locate(records.frame.index, chances <= np.quantile(chances, 0.01))}. Read some of "
            "their charts, or drop any column that tells whose chart was read."
        )
    return chances


def known_of_everyone(records: Records, among: Ints, chosen: Ints) -> list[PriorBlock]:
    """Predictors of who is `chosen` from `among` some rows, less any that only repeats that."""
    n = len(records.frame)
    known = covariates_of(records)
    known |= {name: read_covariate(find(records.frame, name)) for name in records.auxiliary}
    is_chosen = np.isin(among, chosen)

    def repeats(values: Covariate) -> bool:
        if len(records.labeled) < n and marks_the_review(values, records.labeled):
            return True
        levels = pd.factorize(values[among], use_na_sentinel=False)[0]
        is_split = 2 * levels.max() < len(among) and not {*levels[is_chosen]} & {
            *levels[~is_chosen]
        }
        return bool(is_split or is_blank(values[among])[~is_chosen].all())

    known = {name: x for name, x in known.items() if not repeats(x)}
    if (window := records.window) is not None:
        known |= dict(enumerate([window.first, window.last, window.last - window.first]))
    if records.death is not None:
        known[len(known), "died"] = pd.Categorical(np.isfinite(records.death))
    coded = np.zeros(n, dtype=bool)
    blocks = []
    for code in records.surrogates.values():
        coded |= ~code.right
        blocks.append(PriorBlock([~code.right, code.left | ~code.counted], _STRONG))
        times = [code.time] if window is None else [code.time, window.last - code.time]
        blocks += [PriorBlock([x * ~code.right for x in _columns(t)], _WEAK) for t in times]
    for values in known.values():
        columns = _columns(values)
        blocks.append(PriorBlock(columns, _WEAK))
        blocks.append(PriorBlock([x * coded for x in columns], _WEAK))
    return blocks or [PriorBlock([np.zeros(n)], _WEAK)]


def _columns(values: Covariate) -> list[Floats]:
    """A category's levels, or a curve in a number's rank, each with a column for any blanks."""
    blank = is_blank(values)
    if isinstance(values, pd.Categorical):
        columns = [1.0 * (values.codes == k) for k in range(len(values.categories))]
    else:
        ranks = np.where(blank, 0.5, stats.rankdata(values, nan_policy="omit") / np.sum(~blank))
        columns = [np.cos(np.pi * k * ranks) for k in (1, 2, 3)]
    return [x - x.mean() for x in (*columns, *[1.0 * blank] * int(blank.any()))]
