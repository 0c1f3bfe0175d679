"""From a cohort and a formula to a sample that can support the model."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import stats

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl._support._errors import (
    MAX_DESIGN_COLUMNS,
    MAX_GROUPS,
    MAX_SEMI_SUPERVISED_GROUP_EFFECTS,
    DataError,
    DataWarning,
    check_choice,
    doubt,
    independently,
    listing,
    listing_doubts,
    warn,
)
from bayes_dcssl.data._cohort import records_of
from bayes_dcssl.data._covariates import (
    Covariate,
    categories,
    doubt_of_quantity,
    is_blank,
    lacks,
    places_among,
    read_covariate,
)
from bayes_dcssl.data._records import OWN_OUTCOME, Changes, ColumnChanges, Episodes, Records
from bayes_dcssl.data._table import answering, find, locate, question, refuse
from bayes_dcssl.data._words import CLEARED
from bayes_dcssl.design import _design
from bayes_dcssl.design._capabilities import (
    CHANGES,
    CHART_COVARIATES,
    POSTERIOR,
    features_of,
    refuse_unsupported,
)
from bayes_dcssl.design._design import Design, check_categories, check_columns, check_events
from bayes_dcssl.design._encoder import (
    Encoder,
    Grouping,
    Inputs,
    check_group_term,
    check_onsets,
    check_places,
    learn_strata,
)
from bayes_dcssl.design._parse import ParsedTerms, parse, split, split_strata
from bayes_dcssl.design._sample import Sample, Values

# Up to so many are all used, as measured to be safe. A warehouse makes three auxiliary columns for
# each surrogate, and one for the visits.
_MOST_SURROGATES, _MOST_AUXILIARY = 4, 13
# One useless column in 400 has a partial correlation of so many SEs. Among 1,000 charts, one that
# falls short explains under 1% of the variance.
_CLEAR = 3.0

# Each level of an auxiliary category costs a parameter, and rare ones cannot repay it.
_AUXILIARY_LEVELS = 10

# Up to this share of onsets may have a change within their bounds. Half of them get the wrong
# value, as often one way as the other. Many more suggest that the onset brings on the change.
_FEW_UNORDERED = 0.1

# Another hospital's tails may be longer, but this share beyond the first's suggests other units.
_MANY_BEYOND = 0.2


# --- Leaving out, from among many surrogates or auxiliary columns, those that say nothing of
# onsets.
#
# Every one costs the imputation some parameters. With dozens, a chart is no longer well left out of
# its own guess, and the variance is understated.


def screened(records: Records, auxiliary: Floats, covariates: Floats) -> tuple[Records, Floats]:
    """The surrogates and `auxiliary` columns that predict onsets, given visits and `covariates`."""
    rows, outcome, window = records.labeled, records.outcome, records.window
    if len(records.surrogates) <= _MOST_SURROGATES and auxiliary.shape[1] <= _MOST_AUXILIARY:
        return records, auxiliary
    visits = [] if window is None else [window.first[rows], window.last[rows]]
    given = np.column_stack([np.ones(len(rows)), covariates[rows], *visits])

    def partial_z(columns: Floats, target: Floats | Mask) -> Floats:
        both = np.column_stack([target, columns]).astype(float)
        both -= given @ np.linalg.lstsq(given, both)[0]
        products = both[:, 1:] * both[:, :1]
        if records.weights is not None:
            products *= records.weights[:, None]
        return np.abs(products.sum(axis=0)) / np.maximum(np.linalg.norm(products, axis=0), TINY)

    if auxiliary.shape[1] > _MOST_AUXILIARY:
        ranks = stats.rankdata(auxiliary[rows], axis=0)
        auxiliary = auxiliary[:, partial_z(ranks, ~outcome.right) > _CLEAR]
    if len(records.surrogates) > _MOST_SURROGATES:
        codes = [each[rows] for each in records.surrogates.values()]
        z = np.maximum(
            partial_z(np.transpose([x.right for x in codes]), outcome.right),
            partial_z(np.transpose([x.time for x in codes]), outcome.time),
        )
        kept = compress(records.surrogates.items(), z >= min(_CLEAR, z.max()))
        records = replace(records, surrogates=dict(kept))
    return records, auxiliary


# --- The changes of a formula's covariates.


def with_changes_of(
    records: Records, covariates: Iterable[str], factors: Iterable[str], everyone: bool
) -> Records:
    """The records with only the changes of a formula's `covariates`. No factor may change."""
    if fixed := list(records.changes.among(factors).columns):
        raise DataError(
            f"Column {listing(fixed)} changes, but a patient must stay in one stratum and one "
            "group. Make it a covariate, or copy its first value to a column of another name."
        )
    changes = records.changes.among(covariates)
    if everyone:
        _refuse_changes_from_charts(changes, records)
    outside = {name: _outside_onsets(name, x, records) for name, x in changes.columns.items()}
    return replace(records, changes=Changes(outside))


def _refuse_changes_from_charts(changes: Changes, records: Records) -> None:
    for name, own in changes.columns.items():
        unchanged = np.bincount(own.patient, minlength=len(records.frame)) == 0
        if _design.is_from_charts(unchanged, records):
            raise DataError(
                f"The changes of {name!r} are known mostly from the charts, and a semi-supervised "
                "fit needs them for everyone. Use fit_npmle, or give every patient's."
            )


def _outside_onsets(name: str, own: ColumnChanges, records: Records) -> ColumnChanges:
    """The changes, with any inside the bounds of an onset moved to the nearer bound.

    The onset's term is then a sum over episodes, at the value that holds in the middle.
    """
    outcome = records.outcome.from_entry()
    cases = records.labeled[~outcome.right]
    bounds = np.full((2, len(records.frame)), np.nan)
    bounds[:, cases] = outcome.lower[~outcome.right], outcome.upper[~outcome.right]
    lower, upper = bounds[:, own.patient]
    if not (inside := (lower < own.time) & (own.time < upper)).any():
        return own
    patients = np.isin(np.arange(len(records.frame)), own.patient[inside])
    found = f"Column {name!r} changes inside the interval of an onset, in "
    found += locate(records.frame.index, patients)
    is_unbounded = records.window is None and np.isinf(lower[inside]).any()
    if is_unbounded or patients.sum() > max(_FEW_UNORDERED * len(cases), 1):
        raise DataError(
            f"{found}, and the result rests on which came first. Date those onsets, or move every "
            "patient's changes to their next visit. For a left-censored onset, give window=."
        )
    warn(f"{found}. These few take the value that holds at the interval's middle.", DataWarning)
    nearer = np.where(own.time - lower < upper - own.time, lower, upper)
    return replace(own, time=np.where(inside, nearer, own.time))


# --- The model frame: the rows and columns that a formula uses, cleaned and with no blank left.


@dataclass(frozen=True)
class SplitFormula:
    """A formula's `text`, split into its common terms, its group terms and its strata.

    `inputs` is what else a user's predictor reads.
    """

    text: str
    common: str
    varying: dict[tuple[str, ...], list[str]]
    stratifying: list[str]
    inputs: Inputs | None

    @classmethod
    def of(cls, text: str, inputs: Inputs | None = None) -> Self:
        common, varying = split(text)
        common, stratifying = split_strata(common)
        return cls(text, common, varying, stratifying, inputs)

    @property
    def parts(self) -> list[ParsedTerms]:
        texts = [self.common, *(x for each in self.varying.values() for x in each)]
        return list(map(parse, texts + (self.inputs.formulas if self.inputs else [])))

    @property
    def factors(self) -> list[str]:
        """The columns of groups and of strata."""
        return [*(path[-1] for path in self.varying), *self.stratifying]

    @property
    def columns(self) -> list[str]:
        return [*(name for part in self.parts for name in part.columns), *self.factors]

    @property
    def in_c(self) -> set[str]:
        """The columns that are given to ``C()``."""
        return {name for part in self.parts for name in part.in_c}


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """Records, with their covariates, grouping `factors` and `auxiliary` columns as arrays.

    `gaps` marks the values that stand in for blanks. They and the `columns` are by episode, and the
    rest by patient. `rows` and `from_charts` are as in `Sample`.
    """

    records: Records
    columns: dict[str, Covariate]
    factors: dict[str, pd.Categorical]
    auxiliary: dict[str, Covariate]
    gaps: dict[str, Mask]
    rows: Ints
    from_charts: list[str]
    is_whole_cohort: bool
    episodes: Episodes

    @property
    def index(self) -> pd.Index:
        """The patients' index, repeated for each of their episodes."""
        return self.episodes.repeat(self.records.frame.index)

    @classmethod
    def read(
        cls,
        records: Records,
        formula: SplitFormula,
        auxiliary: list[str],
        missing: str,
        everyone: bool,
    ) -> Self:
        """The model frame of some records.

        The labeled rows must be complete, and the others too if `everyone` is to be fitted.
        """
        frame = records.frame
        parts, in_c = formula.parts, formula.in_c
        names = dict.fromkeys(name for part in parts for name in part.columns)
        grouping = formula.factors
        records = with_changes_of(records, names, grouping, everyone)
        episodes, table = records.changes.by_episode(frame)

        def column_of(name: str) -> Covariate:
            return read_covariate(find(table, name), as_category=name in in_c)

        columns = independently({name: partial(column_of, name) for name in names})
        factors = {name: categories(find(frame, name)) for name in grouping}
        extras = {name: read_covariate(find(frame, name)) for name in auxiliary}

        if unknown := records.unknown_among([*columns, *factors]):
            unread = ~np.isin(np.arange(len(frame)), records.labeled)
            for each, rows in [(columns, episodes.repeat(unread)), (factors, unread)]:
                each |= {
                    k: _design.filled_alike(k, each[k], ~rows, rows) for k in unknown if k in each
                }
        lacking = {
            name: lacks(x)[episodes.first] for name, x in columns.items() if name not in unknown
        }
        from_charts = [name for name, x in lacking.items() if _design.is_from_charts(x, records)]
        if everyone and from_charts and missing == "raise":
            refuse(
                find(frame, from_charts[0]),
                lacking[from_charts[0]],
                "is missing",
                "It is known mostly from the charts. Give the cohort chart_covariates="
                f"{{{from_charts[0]!r}: None}}, with any stand-in for None, or use fit_npmle.",
            )
        gaps: dict[str, Mask] = {}
        if missing == "indicator":
            gaps = {k: blank for k in parts[0].columns if (blank := lacks(columns[k])).any()}
            labeled = episodes.of(records.labeled)
            columns |= {k: _design.filled_alike(k, columns[k], labeled, gaps[k]) for k in gaps}
            extras = _design.auxiliary_with_gaps(extras, records)

        needed = np.full(len(frame), everyone, dtype=bool)
        needed[records.labeled] = True
        blanks = [(name, is_blank(x)[episodes.first]) for name, x in columns.items()]
        blanks += [(name, is_blank(x)) for each in (factors, extras) for name, x in each.items()]
        keep = complete(frame, blanks, needed, missing, [*parts[0].columns, *extras])
        if not everyone:  # leave out the unlabeled who have a category that no chart has
            strata = [episodes.repeat(factors[name]) for name in formula.stratifying]
            for column in [*columns.values(), *strata]:
                if isinstance(column, pd.Categorical):
                    seen = np.unique(column.codes[episodes.repeat(needed & keep)])
                    keep &= episodes.total(~np.isin(column.codes, seen)) == 0
        if not keep.all():
            columns, gaps = (_kept(each, episodes.repeat(keep)) for each in (columns, gaps))
            factors, extras = _kept(factors, keep), _kept(extras, keep)
            episodes = episodes[keep]
        columns = {name: _in_use(column) for name, column in columns.items()}
        from_charts = [name for name in from_charts if name in gaps]
        rows = np.flatnonzero(keep)
        records = records.take(rows)
        return cls(records, columns, factors, extras, gaps, rows, from_charts, everyone, episodes)


def _kept(columns: dict[str, Any], rows: Mask) -> dict[str, Any]:
    return {name: column[rows] for name, column in columns.items()}


def complete(
    frame: pd.DataFrame,
    blanks: list[tuple[str, Mask]],
    needed: Mask,
    missing: str,
    indicable: Collection[str] | None = None,
) -> Mask:
    """The rows with every value present. A `needed` row is lost only by request, and counted.

    An indicator could keep the blanks of only the `indicable` columns, if those are known.
    """
    keep = np.ones(len(frame), dtype=bool)
    incomplete, refusals = [], {}
    for name, blank in blanks:
        keep &= ~blank
        if (blank & needed).any():
            incomplete.append(name)
            if missing != "drop":
                keeping = ", or to a fit missing='indicator' to keep them"
                if missing == "indicator" or (indicable is not None and name not in indicable):
                    keeping = (
                        ". An indicator cannot stand for a stratum, a group or an infinity, or for "
                        "a column that is not among the formula's common terms"
                    )
                remedy = f"Fill it in, or pass missing='drop' to leave such rows out{keeping}."
                if 2 * np.sum(blank & needed) > needed.sum():
                    remedy += " If only charts have it, name it in chart_covariates=."
                refusals[name] = partial(
                    refuse,
                    find(frame, name),
                    blank & needed,
                    "is missing or infinite",
                    remedy,
                )
    independently(refusals)
    if incomplete:
        lost = needed & ~keep
        warn(
            f"Dropped {lost.sum():,} of {needed.sum():,} rows for a missing or infinite value in "
            f"{listing(incomplete)}: {locate(frame.index, lost)}.",
            DataWarning,
        )
    return keep


def _in_use(column: Covariate) -> Covariate:
    """The column with only the levels that occur."""
    if not isinstance(column, pd.Categorical):
        return column
    used = np.bincount(column.codes, minlength=len(column.categories)) > 0
    return column if used.all() else column.set_categories(column.categories[used])


def auxiliary_matrix(columns: dict[str, Covariate], n: int) -> Floats:
    """Auxiliary columns as numbers, with indicators for a category's commonest levels."""
    out = []
    for column in columns.values():
        if isinstance(column, pd.Categorical):
            commonest = np.argsort(-np.bincount(column.codes), kind="stable")[:_AUXILIARY_LEVELS]
            out += [column.codes == level for level in commonest]
        else:
            out.append(column)
    return np.array(out, dtype=float).reshape(len(out), n).T


# --- From a cohort and a formula to a sample: read the rows, learn an encoder, and apply it.


def prepare(cohort: Any, formula: str, use: Sequence[str] = (), **options: Any) -> Sample:
    """The sample of a user's cohort, which must have some charts."""
    return prepare_records(records_of(cohort), formula, use, **options)


@listing_doubts()
def prepare_records(
    records: Records,
    formula: str,
    use: Sequence[str],
    *,
    whole_cohort: bool = False,
    auxiliary: str | Sequence[str] = (),
    missing: str = "raise",
    inputs: Inputs | None = None,
    groups: Literal["some", "declared", "all"] = "some",
) -> Sample:
    """The sample for a fit to the labeled rows, or to the `whole_cohort`.

    `use` names the call and its options, as the table of refusals does. The `groups` that have an
    effect are some of those in the rows, or else as in `_in_their_places`.
    """
    check_choice("missing", missing, ("raise", "drop", "indicator"))
    parsed = SplitFormula.of(formula, inputs)
    _check_hierarchy(parsed)
    records = records.for_covariates(parsed.columns)
    # Knots and centres come from everyone, so that all fits to a cohort share their terms.
    everyone = whole_cohort or missing == "indicator" or any(x.stateful for x in parsed.parts)
    _question_columns(records, parsed, everyone)
    table = records.frame
    if OWN_OUTCOME in records.surrogates:
        records = replace(
            records, surrogates={OWN_OUTCOME: records.surrogates[OWN_OUTCOME]}, partial={}
        )
    if not everyone:
        records = records.take(records.labeled)
    names = records.auxiliary_columns(auxiliary) if whole_cohort else []
    frame = ModelFrame.read(records, parsed, names, missing, whole_cohort)
    if frame.records.outcome.right.all():  # there may be no row to learn from
        check_events(frame.records.outcome)
    encoder = learn_encoder(parsed, frame, table)
    if groups != "some":
        groupings = [_in_their_places(g, table, groups == "all") for g in encoder.groupings]
        encoder = replace(encoder, groupings=groupings)
    sample = _with_clusters_as_groups(apply_encoder(encoder, frame))
    refuse_unsupported(*use, features_of(sample if whole_cohort else sample.labeled()))
    _check(sample, frame)
    count = sum(
        len(x) * z.shape[1] for x, (_, z) in zip(sample.reviewed_groups, sample.groups, strict=True)
    )
    if count > MAX_DESIGN_COLUMNS and POSTERIOR not in use:
        raise DataError(
            f"The formula has {count:,} group effects, and the limit is {MAX_DESIGN_COLUMNS:,}. "
            "Merge small groups, give the cohort cluster= in place of the term, or use fit_bayes."
        )
    return _screened(sample) if whole_cohort else sample.labeled()


@listing_doubts()
def prepare_for(
    encoder: Encoder, cohort: Any, auxiliary: str | Sequence[str], missing: str
) -> Sample:
    """The sample of another cohort, with the common terms of a fit's `encoder`, and its own strata.

    It has the unlabeled rows only if they have surrogates.
    """
    records, design = records_of(cohort).for_covariates(encoder.columns), encoder.design
    check_choice("missing", missing, ("raise", "drop"))
    if changing := listing(records.changes.among(encoder.columns).columns):
        refuse_unsupported("recalibrate", {CHANGES: changing})
    if records.surrogates and (unknown := listing(records.unknown_among(encoder.columns))):
        refuse_unsupported("recalibrate", {CHART_COVARIATES: unknown})
    _question_columns(records, SplitFormula.of(design.formula), bool(records.surrogates))
    if not records.surrogates:
        records = records.take(records.labeled)
    blanks = list(design.blanks(records.frame).items())
    needed = np.ones(len(records.frame), dtype=bool)
    keep = complete(records.frame, blanks, needed, missing, indicable=())
    records = records.take(np.flatnonzero(keep))
    check_events(records.outcome)
    parsed = replace(SplitFormula.of(encoder.formula), common="1", varying={})
    frame = ModelFrame.read(
        records, parsed, records.auxiliary_columns(auxiliary), missing, everyone=True
    )
    sample = apply_encoder(learn_encoder(parsed, frame, records.frame), frame)
    _check(sample, frame)
    covariates, beyond = design.encode(sample.records.frame)
    for name in design.ranges:
        column = find(sample.records.frame, name)
        if beyond[name].mean() > _MANY_BEYOND and column.name not in column.attrs.get(CLEARED, ()):
            question(
                column,
                beyond[name],
                "is far beyond the values that the fit was made from",
                f"Give it in the same units. If it is, pass placeholders={{{column.name!r}: []}}.",
            )
    for grouping in encoder.groupings:
        _check_new_groups(grouping, sample.records.frame)
    text = encoder.formula
    if encoder.groupings:
        text = " + ".join([design.formula, *(f"strata({x})" for x in parsed.stratifying)])
    encoder = Encoder(text, design, [], sample.encoder.strata)
    return _screened(replace(sample, covariates=covariates, encoder=encoder))


def _question_columns(records: Records, formula: SplitFormula, everyone: bool) -> None:
    """Raise the doubts about a formula's columns, in the labeled rows or for `everyone`."""
    frame = records.frame
    used = np.full(len(frame), everyone)
    used[records.labeled] = True
    quantities = {name for part in formula.parts for name in part.outside_c}
    for name in dict.fromkeys(name for part in formula.parts for name in part.columns):
        if len(answering(frame.columns, name)) != 1:
            continue
        column = find(frame, name)
        found = [records.doubts.get(column.name)]
        if name in quantities:
            found.append(doubt_of_quantity(column, used))
            if own := records.changes.columns.get(column.name):
                later = own.values.set_axis(frame.index[own.patient]).rename(column.name)
                later.attrs = column.attrs
                found.append(doubt_of_quantity(later, used[own.patient]))
        for message in filter(None, found):
            doubt(message)


def _screened(sample: Sample) -> Sample:
    first = sample.covariates[sample.episodes.first]
    records, auxiliary = screened(sample.records, sample.auxiliary, first)
    if (deaths := sample.deaths) is not None:
        deaths = replace(deaths, surrogates={k: deaths.surrogates[k] for k in records.surrogates})
    return replace(sample, records=records, auxiliary=auxiliary, deaths=deaths)


def _check_new_groups(grouping: Grouping, frame: pd.DataFrame) -> None:
    if all(answering(frame.columns, name) for name in grouping.columns):
        places = grouping.places(frame)
        if (count := len(np.unique(places[places >= 0]))) > 1:
            raise DataError(
                f"Column {grouping.name!r} has {count:,} groups that the fit knows, and "
                "recalibrate would lose their effects. Give one group at a time, or drop that "
                "column to do without them."
            )


def _with_clusters_as_groups(sample: Sample) -> Sample:
    """The sample without its clusters, if a group term already stands for them."""
    if (cluster := sample.records.cluster) is None:
        return sample
    rows = sample.labeled_rows
    clusters = pd.factorize(sample.episodes.repeat(cluster)[rows])[0]
    groupings = (pd.factorize(places[rows])[0] for places, _ in sample.groups)
    if not any(np.array_equal(clusters, groups) for groups in groupings):
        return sample
    deaths = sample.deaths and replace(sample.deaths, cluster=None)
    return replace(sample, records=replace(sample.records, cluster=None), deaths=deaths)


def _check_hierarchy(formula: SplitFormula) -> None:
    for texts in formula.varying.values():
        if smooths := [label for text in texts for label in parse(text).smooths]:
            raise DataError(
                f"{smooths[0]} cannot vary in a group term. Make it a common term, and let its "
                "slope vary, as in 's(x) + (1 + x | site)'."
            )


def learn_encoder(formula: SplitFormula, frame: ModelFrame, whole: pd.DataFrame) -> Encoder:
    """The levels, knots, fills, groups and strata in these rows of a `whole` table."""
    table, labeled = frame.records.frame, frame.records.labeled
    strata = None
    if formula.stratifying:
        strata = learn_strata({k: frame.factors[k] for k in formula.stratifying}, labeled)
    rows = frame.episodes.of(labeled)
    for name, column in frame.columns.items():
        if isinstance(column, pd.Categorical):
            check_categories(pd.Series(column, frame.index, name=find(table, name).name), rows)
    numeric = [k for k in formula.in_c if pd.api.types.is_numeric_dtype(find(table, k))]
    learn = partial(
        Design.learn,
        columns=frame.columns,
        index=frame.index,
        numeric=numeric,
        labeled=rows,
        table=whole,
    )
    design = learn(formula.common, intercept=False)
    fills = _design.typical_values(design, {name: frame.columns[name] for name in frame.gaps})
    with_gaps = partial(_design.with_indicators, gaps=frame.gaps, fills=fills, labeled=rows)
    groupings = []
    for path, texts in formula.varying.items():
        designs = [with_gaps(learn(text, intercept=True), own_terms=False) for text in texts]
        width = max(sum(len(each.terms) for each in designs), 1)
        most = MAX_SEMI_SUPERVISED_GROUP_EFFECTS // width if frame.is_whole_cohort else 0
        factors = {name: frame.factors[name] for name in path}
        groupings.append(Grouping.learn(factors, designs, labeled, most=most))
    if (inputs := formula.inputs) is not None:
        # A text that asks for no intercept gets a column for every level.
        own = [learn(x, intercept="1" not in list(parse(x).formula)) for x in inputs.formulas]
        inputs = replace(inputs, designs=[with_gaps(each, own_terms=False) for each in own])
    return Encoder(formula.text, with_gaps(design, own_terms=True), groupings, strata, inputs)


def _in_their_places(grouping: Grouping, table: pd.DataFrame, undeclared: bool) -> Grouping:
    """With every level of a Categorical, or if `undeclared` of any column, unless it has too many.

    A user's matrix of neighbours has a row for each, whether or not it has a chart.
    """
    column = find(table, grouping.name)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if grouping.within or not (declared or undeclared):
        return grouping
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        levels = categories(column).categories.tolist()
    most = MAX_SEMI_SUPERVISED_GROUP_EFFECTS // max(len(grouping.terms), 1)
    if len(levels) > (MAX_GROUPS if declared and undeclared else most):
        return grouping
    places = places_among(pd.Series(grouping.levels, dtype=object), levels)
    spellings = dict(zip(places.tolist(), grouping.levels, strict=True))
    return replace(grouping, levels=[spellings.get(k, x) for k, x in enumerate(levels)])


def apply_encoder(encoder: Encoder, frame: ModelFrame) -> Sample:
    """The matrices of these rows, and their records as each model takes them."""
    records, repeat = frame.records, frame.episodes.repeat
    columns = _design.with_typical_values(encoder.design, frame.columns, frame.gaps)
    values = Values(columns, frame.gaps, {k: repeat(x) for k, x in frame.factors.items()})
    rows = values.encoded(encoder, frame.index)
    stratum = rows.stratum[frame.episodes.first] if encoder.strata else None
    if unknown := records.unknown_among(encoder.columns):
        unread = repeat(~np.isin(np.arange(len(frame.rows)), records.labeled))
        rows.covariates[np.ix_(unread, encoder.design.columns_of(unknown))] = np.nan
    if encoder.strata is not None and stratum is not None and frame.is_whole_cohort:
        if {*unknown} & {*encoder.strata.columns}:
            stratum = stratum.clip(min=0)
        check_places(encoder.strata, records.frame, stratum)
    return Sample(
        records=records.for_onset(stratum),
        encoder=encoder,
        covariates=rows.covariates,
        groups=rows.groups,
        auxiliary=auxiliary_matrix(frame.auxiliary, len(frame.rows)),
        deaths=records.for_death(stratum),
        stratum=stratum,
        rows=frame.rows,
        from_charts=frame.from_charts,
        inputs=rows.inputs,
        histories=records.histories(),
        episodes=frame.episodes,
        values=values if unknown else None,
    )


def _check(sample: Sample, frame: ModelFrame) -> None:
    """Refuse a sample whose labeled rows cannot identify the model."""
    encoder, outcome, labeled = sample.encoder, sample.records.outcome, sample.labeled_rows
    check_events(outcome)
    check_clusters(sample.records)
    if encoder.strata is not None:
        check_onsets(encoder.strata, outcome)
    if frame.is_whole_cohort and not frame.from_charts:
        _design.warn_of_unlabeled_gaps(frame.gaps, labeled, frame.index)
    own = sample.covariates[labeled] if sample.has_unlabeled else sample.covariates
    free = encoder.design.unpenalised
    outcome = sample.episodes[sample.records.labeled].split(outcome)
    check_columns(own[:, free], list(compress(sample.terms, free)), outcome)
    for grouping, (places, _) in zip(encoder.groupings, sample.groups, strict=True):
        check_group_term(grouping, places[labeled])


def check_clusters(records: Records) -> None:
    if records.cluster is not None and np.ptp(records.cluster[records.labeled]) == 0:
        raise DataError(
            "All the charts are in one cluster, which gives no variance. Check cluster=."
        )
