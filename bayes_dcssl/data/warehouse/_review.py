"""Joining the reviewers' sheet to the patients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, listing, naming, warn
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._table import (
    answering,
    as_frame,
    distinct,
    find,
    find_id,
    identifiers,
    keys_of,
    locate,
)
from bayes_dcssl.data.columns._roles import Roles
from bayes_dcssl.data.columns._status import RIGHT
from bayes_dcssl.data.files._read import read_table
from bayes_dcssl.data.files._request import Request
from bayes_dcssl.data.times._words import words_of
from bayes_dcssl.data.warehouse._sources import is_path

REVIEWED = "reviewed"


def places_of(ids: Any, frame: pd.DataFrame, whose: str) -> Ints:
    """Each id's row. It is an error if one has none."""
    keys = keys_of(ids)
    places = keys_of(frame["id"]).get_indexer(keys)
    if (lacking := places < 0).any():
        raise DataError(
            f"{lacking.sum():,} {whose} are not in the table of patients: id "
            f"{listing(keys[lacking])}. Check that the ids are of the same kind, and that none has "
            "lost a leading zero or its last digits."
        )
    return places


def with_review(
    frame: pd.DataFrame, review: Any, outcome: Any, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The frame with the sheet's columns and who is reviewed, and the options that read them.

    The outcome is the sheet's alone, whatever columns the patients have.
    """
    roles = Roles([outcome], labeled=options.get("labeled"))
    codes = options.get("codes")
    onsets = [*roles.onsets, *roles.bounds, *roles.statuses]
    own = [*onsets, *filter(None, [roles.labeled])]
    if is_path(review):
        review = read_table(review, Request(own, "id", roles, codes, options.get("placeholders")))
    sheet = as_frame(review.execute() if hasattr(review, "op") else review)
    names = [*sheet.columns, sheet.index.name]
    key = next((x for x in ("id", "person_id") if answering(names, x)), "id")
    with naming("the review"):
        ids = identifiers(find_id(sheet, key))
        columns = [find(sheet, name) for name in own]
    places = places_of(ids, frame, "reviewed patient(s)")
    frame = frame.drop(columns=[x for x in frame if answering([*own, REVIEWED], x)])
    taken = [*frame.columns, key, REVIEWED]
    wanted = {column.name for column in columns}
    kept = [x for x in sheet.columns if x in wanted or not answering(taken, x)]
    joined = sheet[kept].set_axis(places).reindex(frame.index)
    if roles.labeled is None:
        if not isinstance(outcome, str) or RIGHT in words_of(codes).values():
            places = places[_is_filled(columns, ids)]
        joined[REVIEWED] = np.isin(frame.index, places)
    options = options | {"labeled": roles.labeled or REVIEWED}
    placeholders = options.get("placeholders")
    if not isinstance(placeholders, Mapping | None):
        options["placeholders"] = dict.fromkeys(onsets, placeholders)
    return pd.concat([frame, joined], axis=1), options


def _is_filled(columns: list[pd.Series], ids: pd.Index) -> Mask:
    """The rows that are not blank, for a sheet in which a blank is a chart that was not read."""
    filled = np.any([distinct(x, frozenset({""}))[0] >= 0 for x in columns], axis=0)
    if not filled.all():
        warn(
            f"The review is blank in {locate(ids, ~filled)}, which count as not reviewed. That is "
            "sound only if they are like the others. Fill them in, or remove them.",
            DataWarning,
        )
    return filled
