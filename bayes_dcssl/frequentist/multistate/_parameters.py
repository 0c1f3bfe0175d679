"""The parameters of the three transitions, and the weak prior that keeps their splines tame."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.prediction._model import SmoothCauses
from bayes_dcssl.prediction.baselines._log_hazard import HazardBasis, grid_edges

TRANSITIONS = ("onset", "death without onset", "death after onset")
ONSET, DEATH, DEATH_AFTER_ONSET = range(3)
# Knots grow with the events to this power. A fourth root misses a step in mortality by enough to
# move a risk by 0.01, and a cube root gains nothing more for half as much time again.
_GROWTH = 0.3
# The outer knots leave this share of the events beyond each.
_TAIL = 0.025
# What came before the first visits shows only in who is ill by then. That tells one number, so
# the onset has one knot there, at this share of their time, and death has none.
_EARLY = 0.5
# A hazard levels off at this share of that knot's time, or else of the whole follow-up.
_FLOOR, _LEAST_FLOOR = 0.5, 1e-6
# Prior SDs of a log hazard: of its mean, of its rise over the knots, and of each knot's distance
# from the line through its neighbours. They matter only where there are next to no events.
_OF_HAZARD = 5.0, 10.0, 1.0
# The same for the log of the ratio of the two hazards of death.
_OF_RATIO = 3.0, 2.0, 0.5


@saved("width", onset=[HazardBasis], death=[HazardBasis])
@dataclass(frozen=True, eq=False)
class Parameters:
    """The layout of the vector of parameters, with each stratum's bases.

    Each transition in turn has `width` coefficients, and then each stratum's baseline. The two
    hazards of death share a basis, so that their ratio is a spline too.
    """

    width: int
    onset: list[HazardBasis]
    death: list[HazardBasis]

    @classmethod
    def place(
        cls,
        histories: Histories,
        stratum: Ints,
        width: int,
        knots: int | None,
        *,
        whole: bool = False,
    ) -> Self:
        """Place each stratum's knots. By default, the interior `knots` grow with its events.

        They leave out the tails of the events, unless they are to span the `whole`.
        """
        strata = [histories[rows] for rows in rows_by(stratum)]
        if knots is None:
            events = max(histories.ill.sum(), histories.died.sum())
            unseen = np.quantile(histories.first, _TAIL) * _EARLY > histories.start.min()
            knots = round((events / len(strata)) ** _GROWTH) + int(unseen)
        pairs = [_bases(each[each.counted], knots + 2, _TAIL * (not whole)) for each in strata]
        return cls(width, *map(list, zip(*pairs, strict=True)))

    @property
    def n_knots(self) -> int:
        return len(self.onset[0].knots)

    @property
    def size(self) -> int:
        return 3 * (self.width + len(self.onset) * self.n_knots)

    def bases(self, stratum: int) -> list[HazardBasis]:
        return [self.onset[stratum], self.death[stratum], self.death[stratum]]

    @property
    def coefficients(self) -> Ints:
        """The places of the coefficients, (transitions, terms)."""
        return np.arange(self.size).reshape(3, -1)[:, : self.width]

    @property
    def baselines(self) -> Ints:
        """The places of the baselines, (strata, transitions, knots)."""
        places = np.arange(self.size).reshape(3, -1)[:, self.width :]
        return places.reshape(3, len(self.onset), -1).transpose(1, 0, 2)

    def places(self, stratum: int) -> Ints:
        """The places of one stratum's parameters, (transitions, terms and then knots)."""
        return np.hstack([self.coefficients, self.baselines[stratum]])

    def causes(
        self, stratum: int, centre: Floats, theta: Floats, covariance: Floats
    ) -> SmoothCauses:
        """What a stratum's risks need of an estimate."""
        places = self.places(stratum)[:DEATH_AFTER_ONSET]
        own = covariance[np.ix_(places.ravel(), places.ravel())]
        return SmoothCauses(self.bases(stratum)[:DEATH_AFTER_ONSET], centre, theta[places], own)

    def baseline_root(self, stratum: int) -> Floats:
        """A root of the prior precision of a stratum's three baselines."""
        onset, death, _ = self.bases(stratum)
        ratio = _contrasts(death, *_OF_RATIO)
        root = linalg.block_diag(*(_contrasts(x, *_OF_HAZARD) for x in (onset, death)), ratio)
        root[2 * self.n_knots :, self.n_knots : 2 * self.n_knots] = -ratio
        return root

    def crude(self, histories: Histories, stratum: Ints) -> Floats:
        """The parameters of constant hazards and no effects, about which the prior is centred."""
        out = np.zeros(self.size)
        for places, rows in zip(self.baselines, rows_by(stratum), strict=True):
            own = histories[rows]
            well, alive = np.minimum(own.upper, own.end) - own.start, own.end - own.first
            followed = np.sum(own.end - own.start)
            out[places[ONSET]] = np.log((own.ill.sum() + 0.5) / (well.sum() or followed))
            out[places[DEATH:]] = np.log((own.died.sum() + 0.5) / (alive.sum() or followed))
        return out


def _bases(histories: Histories, count: int, tail: float) -> tuple[HazardBasis, HazardBasis]:
    onsets, deaths = histories.upper[histories.ill], histories.end[histories.died]
    edges = grid_edges(histories.start.min(), np.append(onsets, histories.end))
    first, last = histories.first.min(), histories.end.max()
    # A few times from across follow-up keep the knots apart where events are few or tied.
    spread = np.linspace(first if first < last else edges[0], last, count + 1)[1:]
    least = _LEAST_FLOOR * last
    seen = np.quantile(histories.first, _TAIL)

    def basis(events: Floats, own_knot: bool) -> HazardBasis:
        times = np.sort(np.append(events[events > least], spread))

        def quantiles(shares: Floats) -> Floats:
            # Those of the distinct times are always apart, and those of all go where ties are many.
            return np.sqrt(np.quantile(np.unique(times), shares) * np.quantile(times, shares))

        knots = quantiles(np.linspace(tail, 1 - _TAIL, count))
        early = _EARLY * min(seen, times[0])
        if early <= max(edges[0], least):
            return HazardBasis(knots, least, edges)
        if own_knot:
            later = quantiles(np.linspace(1 - _TAIL, tail, count - 1)[::-1])
            knots = np.append(early, later)
        return HazardBasis(knots, _FLOOR * early, edges)

    return basis(onsets, own_knot=True), basis(deaths, own_knot=False)


def _contrasts(basis: HazardBasis, mean: float, rise: float, bend: float) -> Floats:
    """The combinations of a spline's coefficients that have a standard normal prior."""
    x, each = np.log(basis.knots), np.eye(len(basis.knots))
    along = ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))[:, None]
    bends = each[1:-1] - (1 - along) * each[:-2] - along * each[2:]
    bends /= 2 * np.sqrt(along * (1 - along))  # a near neighbour tells more
    return np.vstack([each.mean(axis=0) / mean, (each[-1] - each[0]) / rise, bends / bend])
