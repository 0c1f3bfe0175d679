"""The baseline table: reviewed patients beside the unreviewed.

References
----------
Austin (2009), Statistics in Medicine 28, 3083-3107.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import isclose
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._suppression import GROUPS
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._records import FIRST_VISIT, Records
from bayes_dcssl.data._table import find
from bayes_dcssl.data.formula._covariates import Covariate, is_blank, read_covariate

# A column with more levels than this is shown only on request. It may well hold names.
_MOST_LEVELS = 20
# A row: its variable, its level, and each patient's value, which is NaN where it does not count.
_Row = tuple[str, Any, Floats | Mask]


def baseline_table(records: Records, columns: str | Sequence[str] | None) -> pd.DataFrame:
    """As ``Cohort.describe``."""
    if columns is None:
        rows = [*_of_columns(covariates_of(records), records), *_of_records(records)]
    else:
        frame = records.first_values
        names = [columns] if isinstance(columns, str) else columns
        rows = [row for name in names for row in _of_name(name, frame, records)]
    reviewed = np.isin(np.arange(len(records.frame)), records.labeled)
    lines = [{name: int(x.sum()) for name, x in zip(GROUPS, (reviewed, ~reviewed), strict=True)}]
    lines += [_compared(values, reviewed, records.weights) for _, _, values in rows]
    index = [("Patients", ""), *((variable, level) for variable, level, _ in rows)]
    table = pd.DataFrame(lines, pd.MultiIndex.from_tuples(index, names=["variable", "level"]))
    order = [f"{group}{part}" for group in GROUPS for part in ("", "_mean", "_sd")] + ["smd"]
    order += ["weighted_smd"] * (records.weights is not None)
    return records.labels.attach(table.reindex(columns=order))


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
        if is_id or name in records.roles or name in records.auxiliary:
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


def _of_name(name: str, frame: pd.DataFrame, records: Records) -> Iterator[_Row]:
    if name in records.surrogates:
        return _of_surrogate(name, records)
    column = find(frame, name)
    if records.window is not None and records.roles.get(column.name) == FIRST_VISIT:
        return _of_columns({column.name: records.window.first}, records)
    return _of_columns({column.name: _read(column)}, records)


def _of_surrogate(name: str, records: Records) -> Iterator[_Row]:
    code = records.surrogates[name]
    kinds = {
        "never": code.right,
        "by the first visit": code.left,
        "later": ~(code.right | code.left),
    }
    return ((records.labels(name), level, has) for level, has in kinds.items())


def _of_columns(columns: dict[Any, Covariate], records: Records) -> Iterator[_Row]:
    for name, values in columns.items():
        label, blank = records.labels(name), is_blank(values)
        if isinstance(values, pd.Categorical):
            yield from ((label, x, values.codes == k) for k, x in enumerate(values.categories))
        else:
            yield label, "", np.where(blank, np.nan, values)
        if blank.any():
            yield label, "(missing)", blank


def _of_records(records: Records) -> Iterator[_Row]:
    labels = records.labels
    if (window := records.window) is not None:
        own = [labels.names.get(x) for x, role in records.roles.items() if role == FIRST_VISIT]
        first = next(filter(None, own), f"{labels.time or 'Time'} at the first visit")
        yield labels.axis(first), "", window.first
        yield labels.axis("Length of record"), "", window.last - window.first
    for name in records.surrogates:
        yield from _of_surrogate(name, records)
    if records.death is not None:
        died = np.isfinite(records.death)
        yield from (("Died", level, x) for level, x in {"no": ~died, "yes": died}.items())


def _compared(values: Floats | Mask, reviewed: Mask, weights: Floats | None) -> dict[str, Any]:
    """Each group's count, mean and SD, and the difference of the means in their typical SD."""
    out: dict[str, Any] = {}
    is_level = values.dtype == bool
    variances = []
    for name, rows in zip(GROUPS, (reviewed, ~reviewed), strict=True):
        own = pd.Series(values[rows])
        out |= {name: int(own.sum() if is_level else own.count()), f"{name}_mean": own.mean()}
        out[f"{name}_sd"] = np.nan if is_level else own.std()
        variances.append(own.var(ddof=0 if is_level else 1))

    def standardised(one: float, other: float) -> float:
        """Infinite for groups that differ and do not vary."""
        return 0.0 if isclose(one, other) else (one - other) / np.sqrt(np.mean(variances))

    with np.errstate(all="ignore"):
        out["smd"] = standardised(out["reviewed_mean"], out["unreviewed_mean"])
        if weights is not None:
            charts = values[reviewed].astype(float)
            known = ~np.isnan(charts)
            mean = charts[known] @ weights[known] / weights[known].sum()
            out["weighted_smd"] = standardised(mean, float(np.nanmean(values * 1.0)))
    return out
