"""How many labeled patients, and onsets, stand behind each coefficient."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.data.formula._design import Design


@saved("total", "known", "having", "reference")
@dataclass(frozen=True)
class EventCounts:
    """Counts of patients and onsets, among the records that say anything after their entry.

    By design column, `known` counts those who have the term's covariates. `having` counts those
    among them with a 1 if the column is 0 or 1, and otherwise all. `reference` counts those for
    whom every column of the term is 0. A patient whose term changes counts under each of its
    values, and their onset under the one that it had then.
    """

    total: Ints
    known: Ints
    having: Ints
    reference: Ints

    @classmethod
    def of(
        cls, design: Design, covariates: Floats, outcome: Outcome, stretches: Stretches
    ) -> "EventCounts":
        outcome = stretches.split(outcome)
        counted, onset = outcome.counted, ~outcome.right
        first_indicator = len(design.terms) - len(design.indicators)

        def count(rows: Mask) -> list[int]:
            patients = np.count_nonzero(stretches.total(rows & counted))
            return [int(patients), int(np.sum(rows & counted & onset))]

        known, having, reference = np.zeros((3, len(design.terms), 2), dtype=np.int64)
        for term in design.layout():
            rows = np.ones(len(outcome), dtype=bool)
            for place, names in enumerate(design.indicators, first_indicator):
                if place not in term.places and set(names) & set(term.columns):
                    rows &= covariates[:, place] == 0
            known[term.places] = count(rows)
            reference[term.places] = count(rows & ~covariates[:, term.places].any(axis=1))
            for place in term.places:
                column = covariates[:, place]
                is_flag = np.all((column == 0) | (column == 1))
                having[place] = count(rows & (column == 1) if is_flag else rows)
        return cls(np.array(count(counted)), known, having, reference)
