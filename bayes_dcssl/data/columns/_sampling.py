"""The columns that say how the charts were sampled: their clusters, and their chances."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Ints
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import (
    check_name,
    distinct,
    find,
    find_id,
    numbers,
    refuse,
    warn_of_rounded_ids,
)


def read_clusters(frame: pd.DataFrame, name: str) -> Ints:
    """Each patient's cluster, numbered from 0. Spaces around a name do not count."""
    check_name(name, " for cluster=")
    column = find_id(frame, name)
    codes, values = distinct(column, frozenset({""}))
    refuse(column, codes < 0, "is blank", "Give a patient who is alone a value of their own.")
    warn_of_rounded_ids(column)
    stripped = pd.Series([x.strip() if isinstance(x, str) else x for x in values])
    clusters, _ = pd.factorize(stripped)
    return clusters[codes]


def with_probabilities(records: Records, name: str | None) -> Records:
    """The records with each patient's chance of review, which only the unlabeled may lack."""
    if name is None:
        return records
    frame, labeled = records.frame, records.labeled
    column = find(frame, name)
    probability = numbers(column)
    bad = (probability <= 0) | (probability > 1)
    bad[labeled] |= np.isnan(probability[labeled])
    refuse(
        column,
        bad,
        "is not a probability above 0 and at most 1",
        "Give each chart's chance of being chosen for review, not a weight or a percentage. "
        "Remove patients who had no chance.",
    )
    return replace(records, probability=probability)
