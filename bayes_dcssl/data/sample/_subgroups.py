"""The subgroups that ``by=`` names."""

from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._limits import MAX_SUBGROUPS
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._table import find, refuse
from bayes_dcssl.data.formula._covariates import categories


def subgroups(
    frame: pd.DataFrame, by: Any, remedy: str, needed: Mask | bool = True
) -> dict[Any, Mask]:
    """Each subgroup's members. A `needed` row must be in one, or it is refused with `remedy`."""
    if by is None:
        return {}
    if isinstance(by, list | tuple):
        raise DataError("by= takes one column. For several, make one that joins their values.")
    column = find(frame, by)
    values = categories(column).remove_unused_categories()
    if len(values.categories) > MAX_SUBGROUPS:
        raise DataError(
            f"Column {column.name!r} has {len(values.categories):,} values, and by= takes at most "
            f"{MAX_SUBGROUPS}. Cut it into a few ranges, as with pandas.cut."
        )
    refuse(column, (values.codes < 0) & needed, "is missing", remedy)
    return {value: values.codes == i for i, value in enumerate(values.categories.tolist())}


def name_for_all(groups: dict[Any, Mask]) -> str:
    """The name of the whole cohort, beside its subgroups."""
    return "(all)" if "all" in groups else "all"
