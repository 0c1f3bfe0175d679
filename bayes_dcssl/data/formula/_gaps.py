"""``missing="indicator"``: a blank takes a typical value, and a term of its own says so."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._covariates import Covariate, filled, lacks
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._layout import indicator_name

# A column comes from the review if the odds of a blank are this many times as high without one,
# and chance would hardly ever give so few blanks among the charts.
_MANY_TIMES, _HARDLY_EVER = 3.0, 1e-4


def is_from_charts(blank: Mask, records: Records) -> bool:
    """Whether reviewing a chart is what fills a column in."""
    labeled = records.labeled
    n_unlabeled = len(blank) - len(labeled)
    if not n_unlabeled or not blank.any():
        return False
    weights = np.ones(len(labeled)) if records.weights is None else records.weights
    in_charts = np.average(blank[labeled], weights=weights)
    elsewhere = (blank.sum() - blank[labeled].sum()) / n_unlabeled
    size = int(weights.sum() ** 2 / (weights @ weights))
    rarer = _MANY_TIMES * in_charts * (1 - elsewhere) < elsewhere * (1 - in_charts)
    return bool(rarer and special.bdtr(in_charts * size, size, blank.mean()) < _HARDLY_EVER)


def stand_ins(name: str, column: Covariate, labeled: Ints) -> Covariate:
    """The column with blanks filled like its other values, to move no knot, centre or category."""
    blank = lacks(column)
    if blank[labeled].all():
        raise DataError(f"Column {name!r} is blank for every labeled patient. Leave it out.")
    if isinstance(column, pd.Categorical):
        commonest = np.bincount(column.codes[labeled][~blank[labeled]]).argmax()
        return filled(column, column.categories[commonest])
    known = np.sort(column[np.isfinite(column)])
    out = column.copy()
    if len(known):
        ranks = (np.arange(blank.sum()) + 0.5) * len(known) / blank.sum()
        out[blank] = known[ranks.astype(int)]
    return out


def typical_values(design: Design, columns: Mapping[str, Covariate]) -> dict[str, Any]:
    """A median that occurs, or the reference level, with which the indicator then compares.

    In an interaction, that choice would change the model. The commonest level is then taken.
    """
    out: dict[str, Any] = {}
    for name, column in columns.items():
        if isinstance(column, pd.Categorical):
            own = [term for term in design.layout() if name in term.columns]
            references = [x for term in own for x, place in term.levels.items() if place is None]
            if any(set(term.columns) != {name} for term in own):
                references = [column.categories.tolist()[np.bincount(column.codes).argmax()]]
            out[name] = next(x for x in references + design.levels[name] if x in column.categories)
        else:
            out[name] = float(np.quantile(column, 0.5, method="lower"))
    return out


def with_indicators(
    design: Design,
    gaps: Mapping[str, Mask],
    fills: Mapping[str, Any],
    labeled: Ints,
    *,
    own_terms: bool,
) -> Design:
    """The design with its `fills`, and if it is to have `own_terms` for gaps, their indicators.

    Columns that the labeled lack together share an indicator. A group term needs none.
    """
    together: dict[bytes, list[str]] = {}
    for name, blank in gaps.items():
        if blank[labeled].any():
            together.setdefault(blank[labeled].tobytes(), []).append(name)
    indicators = list(together.values())
    design = replace(design, fills={name: fills[name] for names in indicators for name in names})
    design = replace(design, medians={k: fills.get(k, x) for k, x in design.medians.items()})
    if not own_terms:
        return design
    terms = design.terms + [indicator_name(names) for names in indicators]
    if len(set(terms)) < len(terms):
        raise DataError(f"A column has the name of an indicator, among {terms}. Rename it.")
    return replace(design, terms=terms, indicators=indicators)


def with_typical_values(
    design: Design, columns: Mapping[str, Covariate], gaps: Mapping[str, Mask]
) -> dict[str, Covariate]:
    """The columns, with each stand-in replaced by the one typical value."""
    out = dict(columns)
    others = {name: columns[name] for name in gaps if name not in design.fills}
    for name, value in (typical_values(design, others) | design.fills).items():
        out[name] = columns[name].copy()
        out[name][gaps[name]] = value
    return out


def auxiliary_with_gaps(columns: Mapping[str, Covariate], records: Records) -> dict[str, Covariate]:
    out = dict(columns)
    for name, column in columns.items():
        blank = lacks(column)
        if is_from_charts(blank, records):
            warn(
                f"The auxiliary column {name!r} is known mostly from the charts, and is left out. "
                "An auxiliary column must be recorded in the same way for everyone.",
                DataWarning,
            )
            del out[name]
        elif blank.any() and not blank.all():
            if isinstance(column, pd.Categorical):
                out[name] = filled(column, column.categories[0])
            else:
                out[name] = filled(column, np.nanmedian(column))
            out[indicator_name([name])] = blank * 1.0
    return out


def warn_of_unlabeled_gaps(gaps: Mapping[str, Mask], labeled: Ints, index: pd.Index) -> None:
    for name, blank in gaps.items():
        if blank.any() and not blank[labeled].any():
            warn(
                f"Column {name!r} is blank in {locate(index, blank)}, but for no labeled patient. "
                "These rows are kept with a typical value. The fit has no term for lacking it, and "
                "so cannot predict for such patients.",
                DataWarning,
            )
