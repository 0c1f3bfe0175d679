"""The model frame: the rows and columns that a formula uses, cleaned and with no blank left."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataWarning, independently, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.data._table import find, locate, refuse
from bayes_dcssl.data.formula import _gaps
from bayes_dcssl.data.formula._covariates import (
    Covariate,
    categories,
    is_blank,
    lacks,
    read_covariate,
)
from bayes_dcssl.data.formula._inputs import Inputs
from bayes_dcssl.data.formula.syntax._parse import ParsedTerms, parse, split, split_strata
from bayes_dcssl.data.sample._dependence import with_changes_of

# Each level of an auxiliary category costs a parameter, and rare ones cannot repay it.
_AUXILIARY_LEVELS = 10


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
    def in_c(self) -> set[str]:
        """The columns that are given to ``C()``."""
        return {name for part in self.parts for name in part.in_c}


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """Records, with their covariates, grouping `factors` and `auxiliary` columns as arrays.

    `gaps` marks the values that stand in for blanks. They and the `columns` are by stretch, and the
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
    stretches: Stretches

    @property
    def index(self) -> pd.Index:
        """The patients' index, repeated for each of their stretches."""
        return self.stretches.repeat(self.records.frame.index)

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
        grouping = [*(path[-1] for path in formula.varying), *formula.stratifying]
        records = with_changes_of(records, names, grouping, everyone)
        stretches, table = records.changes.by_stretch(frame)

        def column_of(name: str) -> Covariate:
            return read_covariate(find(table, name), as_category=name in in_c)

        columns = independently({name: partial(column_of, name) for name in names})
        factors = {name: categories(find(frame, name)) for name in grouping}
        extras = {name: read_covariate(find(frame, name)) for name in auxiliary}

        lacking = {name: lacks(x)[stretches.first] for name, x in columns.items()}
        from_charts = [name for name, x in lacking.items() if _gaps.is_from_charts(x, records)]
        if everyone and from_charts and missing == "raise":
            refuse(
                find(frame, from_charts[0]),
                lacking[from_charts[0]],
                "is missing",
                "It is known mostly from the charts, and a semi-supervised fit needs it for "
                "everyone. Use fit_npmle, or leave it out of the formula.",
            )
        gaps: dict[str, Mask] = {}
        if missing == "indicator":
            gaps = {k: blank for k in parts[0].columns if (blank := lacks(columns[k])).any()}
            labeled = stretches.of(records.labeled)
            columns |= {k: _gaps.stand_ins(k, columns[k], labeled) for k in gaps}
            extras = _gaps.auxiliary_with_gaps(extras, records)

        needed = np.full(len(frame), everyone, dtype=bool)
        needed[records.labeled] = True
        blanks = [(name, is_blank(x)[stretches.first]) for name, x in columns.items()]
        blanks += [(name, is_blank(x)) for each in (factors, extras) for name, x in each.items()]
        keep = complete(frame, blanks, needed, missing, [*parts[0].columns, *extras])
        if not everyone:  # leave out the unlabeled who have a category that no chart has
            strata = [stretches.repeat(factors[name]) for name in formula.stratifying]
            for column in [*columns.values(), *strata]:
                if isinstance(column, pd.Categorical):
                    seen = np.unique(column.codes[stretches.repeat(needed & keep)])
                    keep &= stretches.total(~np.isin(column.codes, seen)) == 0
        if not keep.all():
            columns, gaps = (_kept(each, stretches.repeat(keep)) for each in (columns, gaps))
            factors, extras = _kept(factors, keep), _kept(extras, keep)
            stretches = stretches[keep]
        columns = {name: _in_use(column) for name, column in columns.items()}
        from_charts = [name for name in from_charts if name in gaps]
        rows = np.flatnonzero(keep)
        records = records.take(rows)
        return cls(records, columns, factors, extras, gaps, rows, from_charts, everyone, stretches)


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
                refusals[name] = partial(
                    refuse,
                    find(frame, name),
                    blank & needed,
                    "is missing or infinite",
                    f"Fill it in, or pass missing='drop' to leave such rows out{keeping}.",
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
