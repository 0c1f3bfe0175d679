"""Joining the reviewers' sheet to the patients."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Ints
from bayes_dcssl.data._table import answering, as_frame, find, find_id, identifiers
from bayes_dcssl.data.columns._roles import Roles
from bayes_dcssl.data.files._read import read_table
from bayes_dcssl.data.files._request import Request
from bayes_dcssl.data.warehouse._reduction import keys_of
from bayes_dcssl.data.warehouse._sources import is_path

REVIEWED = "reviewed"


def places_of(ids: Any, frame: pd.DataFrame, whose: str) -> Ints:
    """Each id's row. It is an error if one has none."""
    places = keys_of(frame["id"]).get_indexer(keys := keys_of(ids))
    if (lacking := places < 0).any():
        raise DataError(
            f"{lacking.sum():,} {whose} are not in the table of patients: id "
            f"{listing(keys[lacking])}. Check that the ids are of the same kind, and that none has "
            "lost a leading zero or its last digits."
        )
    return places


def with_review(frame: pd.DataFrame, review: Any, outcome: Any, options: Any) -> pd.DataFrame:
    """With the sheet's columns, and whether each patient is in it.

    The outcome is the sheet's alone, whatever columns the patients have.
    """
    roles = Roles([outcome], labeled=options.get("labeled"))
    own = [*roles.onsets, *roles.bounds, *roles.statuses, *filter(None, [roles.labeled])]
    if is_path(review):
        request = Request(own, "id", roles, options.get("codes"), options.get("placeholders"))
        review = read_table(review, request)
    sheet = as_frame(review.execute() if hasattr(review, "op") else review)
    names = [*sheet.columns, sheet.index.name]
    key = next((x for x in ("id", "person_id") if answering(names, x)), "id")
    places = places_of(identifiers(find_id(sheet, key)), frame, "reviewed patient(s)")
    frame = frame.drop(
        columns=[frame.columns[j] for x in [*own, REVIEWED] for j in answering(frame.columns, x)]
    )
    wanted = {find(sheet, name).name for name in own}
    kept = [
        x for x in sheet.columns if x in wanted or not answering([*frame.columns, key, REVIEWED], x)
    ]
    joined = sheet[kept].set_axis(places).reindex(frame.index)
    if not answering(kept, REVIEWED):
        joined[REVIEWED] = np.isin(frame.index, places)
    return pd.concat([frame, joined], axis=1)
