"""The rows and matrices of one fit, checked before any fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, check_choice, listing, warn
from bayes_dcssl._support._limits import MAX_SEMI_SUPERVISED_GROUP_EFFECTS
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._cohort import records_of
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import find, locate, refuse
from bayes_dcssl.data.formula import _gaps
from bayes_dcssl.data.formula._covariates import (
    Covariate,
    categories,
    is_blank,
    lacks,
    read_covariate,
)
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.formula._grouping import Grouping, check_group_term
from bayes_dcssl.data.formula._identifiability import check_categories, check_columns, check_events
from bayes_dcssl.data.formula._strata import check_onsets, check_places, learn_strata
from bayes_dcssl.data.formula.syntax._parse import parse, split, split_strata

# Each level of an auxiliary category costs a parameter, and rare ones cannot repay it.
_AUXILIARY_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """Records with their design matrices, each of which has one row for each record.

    `groups` holds, for each grouping, every row's group and its varying terms. The group is −1 if
    the fit has no effect for it, as for one of a great many that have no labeled patient. `deaths`
    has the same patients' records for a model of death before onset. `rows` are their places in the
    records that were prepared. `from_charts` are the covariates that only a review fills in.
    """

    records: Records
    encoder: Encoder
    covariates: Floats
    groups: list[tuple[Ints, Floats]]
    auxiliary: Floats
    deaths: Records | None
    stratum: Ints | None
    rows: Ints
    from_charts: Sequence[str] = ()

    @property
    def terms(self) -> list[str]:
        return self.encoder.design.terms

    @property
    def weights(self) -> Floats | None:
        """Inverse probabilities of the labeled rows, with mean 1."""
        if self.records.probability is None:
            return None
        weights = 1 / self.records.probability[self.records.labeled]
        return weights / weights.mean()

    def labeled(self) -> "Sample":
        return self.take(self.records.labeled)

    def for_augmentation(self) -> "Sample":
        """The whole sample, or its labeled rows if the others cannot be set against them."""
        if not self.from_charts:
            return self
        warn(
            f"Column {listing(self.from_charts)} is known mostly from the charts, so the unlabeled "
            "patients cannot be compared with them. They are left out, and this is the supervised "
            "fit. Use fit_npmle, or leave the column out of the formula.",
            DataWarning,
        )
        return self.labeled()

    def take(self, rows: Ints) -> "Sample":
        if len(rows) == len(self.covariates):
            return self
        return Sample(
            self.records.take(rows),
            self.encoder,
            self.covariates[rows],
            [(places[rows], varying[rows]) for places, varying in self.groups],
            self.auxiliary[rows],
            None if self.deaths is None else self.deaths.take(rows),
            None if self.stratum is None else self.stratum[rows],
            self.rows[rows],
        )

    def of_death(self) -> "Sample | None":
        """The same patients and common terms, with death before onset as the outcome."""
        if self.deaths is None:
            return None
        return replace(self, records=self.deaths, groups=[], deaths=None)


def prepare(
    cohort: Any,
    formula: str,
    *,
    whole_cohort: bool = False,
    groups_allowed: bool = False,
    auxiliary: str | Sequence[str] = (),
    missing: str = "raise",
) -> Sample:
    """The sample for a fit to the labeled rows, or to the `whole_cohort`."""
    records = records_of(cohort)
    check_choice("missing", missing, ("raise", "drop", "indicator"))
    common, varying = split(formula)
    common, stratifying = split_strata(common)
    if varying and not groups_allowed:
        raise DataError(
            f"The formula {formula!r} has a group term, which only a posterior can honour. Use "
            f"fit_bayes, or make it a fixed effect: C({next(iter(varying))[0]})."
        )
    parts = [parse(text) for text in [common, *(t for texts in varying.values() for t in texts)]]
    as_category = {name for part in parts for name in part.in_c}
    auxiliary = [auxiliary] if isinstance(auxiliary, str) else list(auxiliary)
    names = list(dict.fromkeys(name for part in parts for name in part.columns))

    # Knots and centres come from everyone, so that all fits to a cohort share their terms.
    everyone = whole_cohort or missing == "indicator" or any(part.stateful for part in parts)
    if not everyone and len(records.labeled) < len(records.frame):
        records = records.take(records.labeled)
    frame = records.frame
    columns = {n: read_covariate(find(frame, n), as_category=n in as_category) for n in names}
    factors = {
        name: categories(find(frame, name))
        for name in [*(path[-1] for path in varying), *stratifying]
    }
    extras = {name: read_covariate(find(frame, name)) for name in auxiliary}

    from_charts = [k for k, x in columns.items() if _gaps.is_from_charts(lacks(x), records)]
    if whole_cohort and from_charts and missing == "raise":
        refuse(
            find(frame, from_charts[0]),
            lacks(columns[from_charts[0]]),
            "is missing",
            "It is known mostly from the charts, and a semi-supervised fit needs it for everyone. "
            "Use fit_npmle, or leave it out of the formula.",
        )
    gaps: dict[str, Mask] = {}
    if missing == "indicator":
        gaps = {name: blank for name in parts[0].columns if (blank := lacks(columns[name])).any()}
        columns |= {name: _gaps.stand_ins(name, columns[name], records.labeled) for name in gaps}
        extras = _gaps.auxiliary_with_gaps(extras, records)

    needed = np.full(len(frame), whole_cohort, dtype=bool)
    needed[records.labeled] = True
    blanks = [(k, is_blank(x)) for table in (columns, factors, extras) for k, x in table.items()]
    keep = complete(frame, blanks, needed, missing)
    if not whole_cohort:
        for column in [*columns.values(), *map(factors.get, stratifying)]:
            if isinstance(column, pd.Categorical):
                keep &= np.isin(column.codes, np.unique(column.codes[needed & keep]))
    if not keep.all():
        records = records.take(np.flatnonzero(keep))
        columns, factors, extras, gaps = (
            {name: column[keep] for name, column in table.items()}
            for table in (columns, factors, extras, gaps)
        )
    frame, labeled = records.frame, records.labeled
    strata, stratum = None, None
    if stratifying:
        strata, stratum = learn_strata({k: factors[k] for k in stratifying}, frame, labeled)
        if whole_cohort:
            check_places(strata, frame, stratum)
    records, deaths = records.for_onset(stratum), records.for_death(stratum)
    check_events(records.outcome)
    if strata is not None:
        check_onsets(strata, records.outcome)
    for name, column in columns.items():
        if isinstance(column, pd.Categorical):
            columns[name] = column = _in_use(column)
            check_categories(find(frame, name), column, labeled)

    numeric = [name for name in as_category if pd.api.types.is_numeric_dtype(find(frame, name))]
    learn = partial(
        Design.learn, columns=columns, index=frame.index, numeric=numeric, labeled=labeled
    )
    design, covariates = learn(common, intercept=False)
    fills = _gaps.typical_values(design, {name: columns[name] for name in gaps})

    def with_gaps(design: Design, matrix: Floats, *, own_terms: bool) -> tuple[Design, Floats]:
        if not gaps:
            return design, matrix
        design = _gaps.with_indicators(design, gaps, fills, labeled, own_terms=own_terms)
        return design, _gaps.encode_with_gaps(design, columns, gaps, fills, frame.index)

    design, covariates = with_gaps(design, covariates, own_terms=True)
    from_charts = [name for name in from_charts if name in gaps]
    if whole_cohort and not from_charts:
        _gaps.warn_of_unlabeled_gaps(gaps, labeled, frame.index)
    own = covariates if len(labeled) == len(frame) else covariates[labeled]
    check_columns(own, design.terms, records.outcome)
    groupings, groups = [], []
    for path, texts in varying.items():
        each = (with_gaps(*learn(text, intercept=True), own_terms=False) for text in texts)
        designs, matrices = zip(*each, strict=True)
        most = (
            whole_cohort
            * MAX_SEMI_SUPERVISED_GROUP_EFFECTS
            // max(sum(m.shape[1] for m in matrices), 1)
        )
        grouping, places = Grouping.learn(
            {name: factors[name] for name in path}, list(designs), labeled, most=most
        )
        check_group_term(grouping, places[labeled])
        groupings.append(grouping)
        groups.append((places, np.hstack(matrices)))
    encoder = Encoder(formula, design, groupings, strata)
    helpers, rows = auxiliary_matrix(extras, len(frame)), np.flatnonzero(keep)
    sample = Sample(
        records, encoder, covariates, groups, helpers, deaths, stratum, rows, from_charts
    )
    return sample if whole_cohort else sample.labeled()


def complete(
    frame: pd.DataFrame, blanks: list[tuple[str, Mask]], needed: Mask, missing: str
) -> Mask:
    """The rows with every value present. A `needed` row is lost only by request, and counted."""
    keep, incomplete = np.ones(len(frame), dtype=bool), []
    for name, blank in blanks:
        keep &= ~blank
        if (blank & needed).any():
            incomplete.append(name)
            if missing != "drop":
                keeping = ", or to a fit missing='indicator' to keep them"
                if missing == "indicator":
                    keeping = ". An indicator cannot stand for a stratum, a group or an infinity"
                refuse(
                    find(frame, name),
                    blank & needed,
                    "is missing or infinite",
                    f"Fill it in, or pass missing='drop' to leave such rows out{keeping}.",
                )
    if incomplete:
        lost = needed & ~keep
        warn(
            f"Dropped {lost.sum():,} of {needed.sum():,} rows for a missing or infinite value in "
            f"{listing(incomplete)}: {locate(frame.index, lost)}.",
            DataWarning,
        )
    return keep


def _in_use(column: pd.Categorical) -> pd.Categorical:
    """The column with only the levels that occur."""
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
