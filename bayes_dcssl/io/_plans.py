"""The plans of a review's waves: finding them from its sheets, and the chances that they give."""

import hashlib
import os
import re
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, doubt, listing, naming
from bayes_dcssl.data._table import as_frame, find, find_id, flags, identifiers, numbers, sheet_keys
from bayes_dcssl.io._read import read_table
from bayes_dcssl.io._text import Request

CHANCE, PLAN = "label_probability", "plan"
_PLAN_NAME = re.compile(r"plan-[0-9a-f]{8}")
# The earlier waves' charts may be this far from the number that a plan's chances add up to.
_SHARE_OFF, _CHARTS_OFF = 0.25, 10


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan of `choose_charts`, as a `table` of ``chosen`` and the chances by the text of ids."""

    table: pd.DataFrame

    @classmethod
    def of(cls, given: Any) -> "Plan":
        is_file = isinstance(given, str | os.PathLike)
        frame = read_table(given, Request(["chosen"], "id")) if is_file else as_frame(given)
        with naming("the plan"):
            columns = {"chosen": flags(find(frame, "chosen")), CHANCE: numbers(find(frame, CHANCE))}
            return cls(pd.DataFrame(columns, sheet_keys(identifiers(find_id(frame, "id")))))

    @property
    def chosen(self) -> pd.Index:
        return self.table.index[self.table["chosen"]]

    @property
    def name(self) -> str:
        return f"plan-{digest(' '.join(sorted(self.chosen)))[:8]}"

    @property
    def is_random(self) -> bool:
        return self.table[CHANCE].nunique() == 1


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


# The plans that sheets were last made for, which a sheet that is never saved has no file of.
RECENT: deque[Plan] = deque(maxlen=8)


def plans_of(sheets: pd.DataFrame, drawn: pd.Index, sources: list[Any]) -> list[Plan]:
    """The plans that the sheets name or, if they name none, whose charts they all have."""
    named = sheets.get(PLAN, pd.Series()).dropna().astype(str).str.strip()
    names = set(filter(_PLAN_NAME.fullmatch, named))
    folders = [Path(x).expanduser().parent for x in sources if isinstance(x, str | os.PathLike)]
    known = {plan.name: plan for plan in RECENT}
    for folder in [*folders, *[Path()] * bool(names)]:
        for path in folder.glob("plan*.csv"):
            if path.stem == PLAN or (_PLAN_NAME.fullmatch(path.stem) and path.stem not in known):
                with suppress(DataError):
                    plan = Plan.of(path)
                    known[plan.name] = plan
    if lost := sorted(names - known.keys()):
        doubt(
            f"The review's charts were drawn with unequal chances, which are in "
            f"{listing([f'{x}.csv' for x in lost])}. Put that beside the sheet, or pass it or "
            "the result of choose_charts as plan=."
        )
    most = {k: (1 + _SHARE_OFF) * x.table[CHANCE].sum() + _CHARTS_OFF for k, x in known.items()}
    return [
        x
        for name, x in known.items()
        if name in names or (x.chosen.isin(drawn).all() and len(drawn) <= most[name])
    ]


def chances_under(plans: list[Plan], read: pd.Index) -> pd.Series | None:
    """Everyone's chance of review over the waves, of which any may be only partly `read`."""
    if not plans or all(x.is_random for x in plans):
        return None
    plans.sort(key=lambda x: x.table[CHANCE].sum())
    last = plans[-1].table
    earlier = np.sum(~read.isin(np.concatenate([x.chosen for x in plans])))
    expected = plans[0].table[CHANCE].sum() - len(plans[0].chosen)
    if abs(earlier - expected) > _SHARE_OFF * expected + _CHARTS_OFF:
        doubt(
            f"The plan's chances allow for about {expected:,.0f} charts of earlier waves, and "
            f"the review has {earlier:,} that it did not choose. Give the sheets of every wave "
            "and no other charts, as in review=[first, second], or pass label_probability=."
        )
    chance = pd.Series(earlier / len(last), last.index)
    for plan in plans:
        after = plan.table[CHANCE].reindex(last.index).fillna(chance)
        chance += plan.chosen.isin(read).mean() * (after - chance)
    return chance.clip(upper=1.0)
