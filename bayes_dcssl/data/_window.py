"""Each patient's first and last visit."""

from dataclasses import dataclass
from functools import cached_property

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data.columns._status import BLANK, LEFT, RIGHT
from bayes_dcssl.data.times._roundoff import onto, typical


@saved("first", "last")
@dataclass(frozen=True, eq=False)
class Window:
    """Each patient's first and last visit."""

    first: Floats
    last: Floats

    def __getitem__(self, rows: Ints | Mask | slice) -> "Window":
        return Window(self.first[rows], self.last[rows])

    @cached_property
    def scale(self) -> float:
        return typical(self.last)

    def onto(self, time: Floats) -> Floats:
        """The times, with any that is the same as the patient's first or last visit made so."""
        return onto(onto(time, self.last, self.scale), self.first, self.scale)

    def contradicts(self, time: Floats, status: Ints) -> Mask:
        """For times that have been put `onto` the window."""
        return (
            ((status != BLANK) & ((time < self.first) | (time > self.last)))
            | ((status == LEFT) & (time > self.first))
            | ((status == RIGHT) & (time < self.last))
        )
