"""What is known of a file's columns before it is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_dcssl.data._table import answering
from bayes_dcssl.data.columns._roles import Roles
from bayes_dcssl.data.columns._status import explains, user_codes
from bayes_dcssl.data.times._words import declared, word_of


@dataclass(frozen=True)
class Request:
    """What a file is being read for.

    The `needed` columns pick a workbook's sheet. The rest are as `Cohort` is told them.
    """

    needed: Sequence[Any] = ()
    id: str | None = None
    roles: Roles | None = None
    codes: Mapping[Any, str] | None = None
    placeholders: Any = None

    def is_id(self, column: Any) -> bool:
        return _is_among(column, [self.id])

    def blank_has_meaning(self, column: Any) -> bool:
        """Whether a blank in this column says no onset, alive or not reviewed."""
        roles = self.roles
        return bool(roles and _is_among(column, [*roles.times, *roles.others]))

    def is_death(self, column: Any) -> bool:
        return bool(self.roles and _is_among(column, [self.roles.death]))

    def is_status(self, column: Any) -> bool:
        return bool(self.roles and _is_among(column, self.roles.statuses))

    def has_status(self, column: Any) -> bool:
        """Whether it is a time whose blanks a status column explains."""
        pairs = [x for x in self.roles.events if isinstance(x, tuple | list)] if self.roles else []
        return _is_among(column, [pair[0] for pair in pairs])

    def is_bare_onset(self, column: Any) -> bool:
        return bool(self.roles and _is_among(column, self.roles.events))

    def explains(self, values: Iterable[Any]) -> bool:
        return explains(self.codes, values)

    def words(self, column: Any) -> set[str]:
        """The values that the user has given a meaning in this column, as `word_of` has them."""
        if self.roles is None or not self.blank_has_meaning(column):
            return set()
        words = declared(self.placeholders, column) or set()
        if self.codes is not None and self.is_status(column):
            words |= set(map(word_of, user_codes(self.codes)))
        for name, own in self.roles.words(self.codes).items():
            if _is_among(column, [name]):
                words |= own.keys()
        return words - {""}


def _is_among(column: Any, names: Iterable[Any]) -> bool:
    return any(isinstance(name, str | int) and answering([column], name) for name in names)
