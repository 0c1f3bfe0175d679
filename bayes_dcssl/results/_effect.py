"""One covariate's effect against a reference value, through every term that holds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from bayes_dcssl._support._errors import DataError, DataWarning, listing, suggestion, warn
from bayes_dcssl._support._limits import MAX_EFFECT_ROWS
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._table import answering
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.numerics._clusters import ClusterCorrection

# Points on a curve by default, and for its test.
_POINTS = 101
# A bend whose SE is below this share of the whole curve's is rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Differences:
    """The linear predictor of some patients less that of others, with its uncertainty.

    `table` has ``estimate``, ``se``, ``lower`` and ``upper``. `root` times its transpose is their
    covariance. `beyond` is as in `EncodedRows`. A test of them allows for any `clusters`.
    """

    table: pd.DataFrame
    root: Floats
    beyond: dict[str, Mask]
    clusters: ClusterCorrection | None = None


Comparison: TypeAlias = Callable[[pd.DataFrame, pd.DataFrame], Differences]


class _Covariates:
    """What a fit remembers of each covariate's values."""

    def __init__(self, encoder: Encoder, labels: Labels) -> None:
        self._labels = labels
        designs = [encoder.design, *(encoder.inputs.designs if encoder.inputs else [])]
        self.levels = {k: x for design in designs for k, x in design.levels.items()}
        self.ranges = {k: x for design in designs for k, x in design.ranges.items()}
        self._medians = {k: x for design in designs for k, x in design.medians.items()}
        self.names = list(self.levels | self.ranges)
        self._terms = [term for design in designs for term in design.layout()]
        for name, (least, greatest) in self.ranges.items():
            if (least, greatest) == (0, 1) and self._medians.get(name, 0) in (0, 1):
                self.levels[name] = [0, 1]

    def find(self, name: Any) -> str:
        """The covariate that has this name, or else this label."""
        places = []
        if isinstance(name, str):
            places = answering(self.names, name) or answering(self.names, self._labels.column(name))
        if not places:
            raise DataError(
                f"No common term of the fit holds the column {name!r}. "
                f"{suggestion(name, self.names) if self.names else 'It has no terms.'}"
            )
        return self.names[places[0]]

    def typical(self, name: str) -> Any:
        """The reference level, or the median. A file from before medians has the midrange."""
        if name not in self.levels:
            return self._medians.get(name, np.mean(self.ranges[name]))
        own = (term.levels for term in self._terms if term.columns == [name])
        references = [x for levels in own for x, place in levels.items() if place is None]
        return next(x for x in references + self.levels[name] if x in self.levels[name])

    def grid(self, name: str) -> list[Any]:
        if name in self.levels:
            return self.levels[name]
        least, greatest = self.ranges[name]
        return np.linspace(least, greatest, _POINTS).tolist()

    def modifiers(self, name: str) -> dict[str, list[Any]]:
        """The columns that share a term with one, each with its levels or its median."""
        terms = (x for x in self._terms if name in x.columns and not x.label.startswith("missing("))
        others = dict.fromkeys(k for term in terms for k in term.columns if k != name)
        return {k: self.levels.get(k, [self.typical(k)]) for k in others}


def effect_table(
    summary: SampleSummary, compare: Comparison, column: str, at: Any, reference: Any, given: Any
) -> pd.DataFrame:
    """That of ``Fit.effect``, without its ratios."""
    known = _Covariates(summary.encoder, summary.labels)
    name = known.find(column)
    values = known.grid(name) if at is None else _values("at", at)
    if reference is None:
        reference = known.typical(name)
    elif types.is_list_like(reference):
        raise DataError(f"reference is one value of {name!r}, not {reference!r}.")
    if not isinstance(given, Mapping | None):
        raise DataError("given maps a column to its values, as in given={'age': [50, 70]}.")
    settings = known.modifiers(name)
    settings |= {known.find(k): _values("given", x) for k, x in (given or {}).items()}
    if name in settings:
        raise DataError(f"given= is for the other columns. Give the values of {name!r} as at=.")
    if len(values) * np.prod([float(len(x)) for x in settings.values()]) > MAX_EFFECT_ROWS:
        raise DataError(f"at= and given= ask for over {MAX_EFFECT_ROWS:,} rows. Ask for fewer.")

    typical = dict.fromkeys(summary.encoder.columns) | {k: known.typical(k) for k in known.names}

    def along(points: list[Any], own: dict[str, Any]) -> Differences:
        # An error about a value then names the argument that it came from.
        new = pd.Index(points, name="at")
        base = pd.Index([reference] * len(points), name="reference")
        return compare(*(pd.DataFrame(typical | own | {name: list(x)}, x) for x in (new, base)))

    tables = []
    far: set[str] = set()
    for combination in product(*settings.values()):
        own = dict(zip(settings, combination, strict=True))
        found = along(values, own)
        far |= {k for k, x in found.beyond.items() if x.any()}
        beyond = np.any([np.zeros(len(values), bool), *found.beyond.values()], axis=0)
        table = found.table.assign(reference=reference, extrapolated=beyond)
        if name not in known.levels:
            table["nonlinear_p_value"] = _nonlinearity(along(known.grid(name), own))
        tables.append(pd.concat([pd.DataFrame(own, table.index), table], axis=1))
    if far:
        warn(
            f"Values beyond the data, of {listing(sorted(far))}, are marked as extrapolated.",
            DataWarning,
        )
    return pd.concat(tables).set_axis(pd.Index(values * len(tables), name=name))


def _values(argument: str, given: Any) -> list[Any]:
    values = list(islice(given, MAX_EFFECT_ROWS + 1)) if types.is_list_like(given) else [given]
    if not values:
        raise DataError(f"{argument}= needs one or more values, not {given!r}.")
    return values


def _nonlinearity(curve: Differences) -> float:
    """Wald's p-value for a curve at even points being straight. NaN if it can be nothing else."""
    both = np.column_stack([curve.table["estimate"], curve.root])
    if not np.isfinite(both).all():
        return np.nan
    lines = np.linalg.qr(np.vander(np.arange(len(both)), 2))[0]
    bends = both - lines @ (lines.T @ both)
    directions, sizes, _ = np.linalg.svd(bends[:, 1:], full_matrices=False)
    kept = sizes > _ROUNDING * np.linalg.norm(curve.root)
    statistic = np.sum((bends[:, 0] @ directions[:, kept] / sizes[kept]) ** 2)
    if not kept.any():
        return np.nan
    if curve.clusters is not None:
        return curve.clusters.p_value(statistic, int(kept.sum()))
    return float(special.chdtrc(kept.sum(), statistic))
