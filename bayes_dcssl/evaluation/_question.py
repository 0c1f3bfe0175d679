"""The period of an evaluation, in a reader's words."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._records import FIRST_VISIT, Records
from bayes_dcssl.data._table import answering


@dataclass(frozen=True)
class Question:
    """The period that is asked about: `within` some horizons of a `start`, or by some times."""

    labels: Labels
    within: bool
    start: str | None

    @classmethod
    def of(cls, records: Records, within: bool, event_free_at: Any) -> "Question":
        labels = records.labels
        start = None
        if isinstance(event_free_at, str):
            columns = records.frame.columns
            name = columns[answering(columns, event_free_at)[0]]
            start = labels(name).removeprefix(f"{labels.time} at ")
            if start == name and records.roles.get(name) == FIRST_VISIT:
                start = "the first visit"
        elif isinstance(event_free_at, Real):
            start = labels.moment(f"{event_free_at:g}")
        elif event_free_at is not None:
            start = labels.moment(str(event_free_at))
        return cls(labels, within, start)

    def words(self, times: Sequence[float]) -> str:
        listed = ", ".join(f"{time:g}" for time in times)
        if self.within:
            return f"within {self.labels.span(listed)} of {self.start}"
        condition = f", if event-free at {self.start}" if self.start else ""
        return f"by {self.labels.moment(listed)}{condition}"
