"""From a cohort and a formula to a sample: read the rows, learn an encoder, and apply it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, doubt, listing_doubts
from bayes_dcssl._support._limits import MAX_SEMI_SUPERVISED_GROUP_EFFECTS
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._cohort import records_of
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import answering, find, question
from bayes_dcssl.data.formula import _gaps
from bayes_dcssl.data.formula._covariates import doubt_of_quantity
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.formula._grouping import Grouping, check_group_term
from bayes_dcssl.data.formula._identifiability import check_categories, check_columns, check_events
from bayes_dcssl.data.formula._inputs import Inputs
from bayes_dcssl.data.formula._strata import check_onsets, check_places, learn_strata
from bayes_dcssl.data.formula.syntax._parse import parse
from bayes_dcssl.data.sample._dependence import check_clusters, refuse_changes
from bayes_dcssl.data.sample._model_frame import (
    ModelFrame,
    SplitFormula,
    auxiliary_matrix,
    complete,
)
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._screening import screened
from bayes_dcssl.data.times._words import CLEARED

# Another hospital's tails may be longer, but this share beyond the first's suggests other units.
_MANY_BEYOND = 0.2


def prepare(cohort: Any, formula: str, **options: Any) -> Sample:
    """The sample of a user's cohort, which must have some charts."""
    return prepare_records(records_of(cohort), formula, **options)


@listing_doubts()
def prepare_records(
    records: Records,
    formula: str,
    *,
    whole_cohort: bool = False,
    groups: bool = False,
    smooths: bool = False,
    auxiliary: str | Sequence[str] = (),
    missing: str = "raise",
    inputs: Inputs | None = None,
) -> Sample:
    """The sample for a fit to the labeled rows, or to the `whole_cohort`.

    Only some fits may have terms for `groups`, or `smooths`.
    """
    check_choice("missing", missing, ("raise", "drop", "indicator"))
    parsed = SplitFormula.of(formula, inputs)
    _check_hierarchy(parsed, groups, smooths)
    # Knots and centres come from everyone, so that all fits to a cohort share their terms.
    everyone = whole_cohort or missing == "indicator" or any(x.stateful for x in parsed.parts)
    _question_columns(records, parsed, everyone)
    table = records.frame
    if not everyone:
        records = records.take(records.labeled)
    names = records.auxiliary_columns(auxiliary) if whole_cohort else []
    frame = ModelFrame.read(records, parsed, names, missing, whole_cohort)
    if frame.records.outcome.right.all():  # there may be no row to learn from
        check_events(frame.records.outcome)
    sample = apply_encoder(learn_encoder(parsed, frame, table), frame)
    _check(sample, frame)
    return _screened(sample) if whole_cohort else sample.labeled()


@listing_doubts()
def prepare_for(
    encoder: Encoder, cohort: Any, auxiliary: str | Sequence[str], missing: str
) -> Sample:
    """The sample of another cohort, with the common terms of a fit's `encoder`, and its own strata.

    It has the unlabeled rows only if they have surrogates.
    """
    records, design = records_of(cohort), encoder.design
    check_choice("missing", missing, ("raise", "drop"))
    refuse_changes(records.changes.among(encoder.columns), "recalibrate")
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
    first = sample.covariates[sample.stretches.first]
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


def _check_hierarchy(formula: SplitFormula, with_groups: bool, with_smooths: bool) -> None:
    if formula.varying and not with_groups:
        raise DataError(
            f"The formula {formula.text!r} has a group term, which only a posterior can honour. "
            "Use fit_bayes, or fit_illness_death with method='bayes', or make it a fixed effect: "
            f"C({next(iter(formula.varying))[0]})."
        )
    if (smooths := parse(formula.common).smooths) and not with_smooths:
        raise DataError(
            f"The smoothness of {smooths[0]} is learned only by fit_bayes and fit_risk. Use one of "
            "those, or a natural spline of fixed size, as in cr(x, df=4)."
        )
    for texts in formula.varying.values():
        if smooths := [label for text in texts for label in parse(text).smooths]:
            raise DataError(
                f"{smooths[0]} cannot vary in a group term. Make it a common term, and let its "
                "slope vary, as in 's(x) + (1 + x | site)'."
            )


def learn_encoder(formula: SplitFormula, frame: ModelFrame, whole: pd.DataFrame) -> Encoder:
    """The levels, knots, stand-ins, groups and strata in these rows of a `whole` table."""
    table, labeled = frame.records.frame, frame.records.labeled
    strata = None
    if formula.stratifying:
        strata = learn_strata({k: frame.factors[k] for k in formula.stratifying}, labeled)
    rows = frame.stretches.of(labeled)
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
    fills = _gaps.typical_values(design, {name: frame.columns[name] for name in frame.gaps})
    with_gaps = partial(_gaps.with_indicators, gaps=frame.gaps, fills=fills, labeled=rows)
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


def apply_encoder(encoder: Encoder, frame: ModelFrame) -> Sample:
    """The matrices of these rows, and their records as each model takes them."""
    records, index = frame.records, frame.index
    columns = _gaps.with_typical_values(encoder.design, frame.columns, frame.gaps)

    def matrix(design: Design) -> Floats:
        return design.of_columns(columns, frame.gaps, index)[0]

    def side_by_side(designs: list[Design]) -> Floats:
        return np.hstack([matrix(design) for design in designs])

    stratum = None if encoder.strata is None else encoder.strata.of_factors(frame.factors)
    groups = [
        (frame.stretches.repeat(each.of_factors(frame.factors)), side_by_side(each.designs))
        for each in encoder.groupings
    ]
    if encoder.strata is not None and stratum is not None and frame.is_whole_cohort:
        check_places(encoder.strata, records.frame, stratum)
    return Sample(
        records=records.for_onset(stratum),
        encoder=encoder,
        covariates=matrix(encoder.design),
        groups=groups,
        auxiliary=auxiliary_matrix(frame.auxiliary, len(frame.rows)),
        deaths=records.for_death(stratum),
        stratum=stratum,
        rows=frame.rows,
        from_charts=frame.from_charts,
        inputs=None if encoder.inputs is None else side_by_side(encoder.inputs.designs),
        histories=records.histories(),
        stretches=frame.stretches,
    )


def _check(sample: Sample, frame: ModelFrame) -> None:
    """Refuse a sample whose labeled rows cannot identify the model."""
    encoder, outcome, labeled = sample.encoder, sample.records.outcome, sample.labeled_rows
    check_events(outcome)
    if not encoder.groupings:  # a posterior has group terms in place of clusters
        check_clusters(sample.records)
    if encoder.strata is not None:
        check_onsets(encoder.strata, outcome)
    if frame.is_whole_cohort and not frame.from_charts:
        _gaps.warn_of_unlabeled_gaps(frame.gaps, labeled, frame.index)
    own = sample.covariates[labeled] if sample.has_unlabeled else sample.covariates
    free = encoder.design.unpenalised
    outcome = sample.stretches[sample.records.labeled].split(outcome)
    check_columns(own[:, free], list(compress(sample.terms, free)), outcome)
    for grouping, (places, _) in zip(encoder.groupings, sample.groups, strict=True):
        check_group_term(grouping, places[labeled])
