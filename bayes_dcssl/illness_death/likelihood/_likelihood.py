"""The log-probabilities of histories, with their scores and information.

Given its path, a history is three Poisson processes, each with an exposure and perhaps an event.
The score is the mean of the paths' scores, and the information follows from Louis's identity.

References
----------
Joly, Commenges, Helmer and Letenneur (2002), Biostatistics 3, 433-443.
Louis (1982), Journal of the Royal Statistical Society B 44, 226-233.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.illness_death.likelihood._parameters import DEATH_AFTER_ONSET, ONSET, Parameters
from bayes_dcssl.illness_death.likelihood._paths import MOST_NODES, Paths, Quadrature
from bayes_dcssl.prediction.baselines._log_hazard import HazardBasis, interpolation

# Histories whose paths are taken at once, so that the arrays stay in the processor's cache.
_CHUNK = 4_000
# The numbers of nodes that are tried in turn, each against the next.
_LADDER = (1, 2, 3, 5, 8, 12, 20, 36, MOST_NODES)
# A steeper pole at time 0 than that of this Weibull shape is left to the number of nodes.
_LEAST_SHAPE = 0.2


@dataclass(frozen=True, eq=False)
class Observations:
    """Histories, each with its `patient`'s row of the centred `covariates` and of the `stratum`."""

    histories: Histories
    patient: Ints
    covariates: Floats
    stratum: Ints

    @classmethod
    def of(cls, each: list[Histories], covariates: Floats, stratum: Ints) -> "Observations":
        """From some lists of histories, each of which has one for every patient."""
        patient = np.tile(np.arange(len(stratum)), len(each))
        return cls(Histories.join(each), patient, covariates, stratum)

    def __len__(self) -> int:
        return len(self.patient)

    def __getitem__(self, rows: Ints) -> "Observations":
        return replace(self, histories=self.histories[rows], patient=self.patient[rows])

    def by_patient(self, values: Floats, weights: Floats) -> Floats:
        """Weighted sums of the histories' values."""
        entries, shape = (self.patient, np.arange(len(self))), (len(self.stratum), len(self))
        return sparse.csr_array((weights, entries), shape) @ values


class Likelihood:
    """The likelihood of some observations, as a function of the parameters."""

    def __init__(self, parameters: Parameters, seen: Observations, rule: Quadrature) -> None:
        self.parameters, self.seen, self.rule = parameters, seen, rule
        self.blocks = [
            Block(parameters, k, seen, rows[start : start + _CHUNK], rule)
            for k, rows in enumerate(rows_by(seen.stratum[seen.patient]))
            for start in range(0, len(rows), _CHUNK)
        ]

    def log_probabilities(self, theta: Floats) -> Floats:
        out = np.empty(len(self.seen))
        for block in self.blocks:
            out[block.rows] = block.at(theta).log_probability
        return out

    def gradient(self, theta: Floats, weights: Floats) -> Floats:
        """That of the weighted sum of the log-probabilities."""
        out = np.zeros(len(theta))
        for block in self.blocks:
            out[block.places] += block.at(theta).gradient(weights[block.rows])
        return out

    def __call__(self, theta: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """The weighted sum, its gradient and its information."""
        value, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for block in self.blocks:
            own, point, places = weights[block.rows], block.at(theta), block.places.ravel()
            value += own @ point.log_probability
            gradient[block.places] += point.gradient(own)
            information[np.ix_(places, places)] += point.information(own)
        return value, gradient, information

    def each_score(self, theta: Floats) -> Floats:
        """(histories, parameters)."""
        out = np.zeros((len(self.seen), len(theta)))
        for block in self.blocks:
            out[np.ix_(block.rows, block.places.ravel())] = block.at(theta).scores()
        return out

    def scores(self, theta: Floats, weights: Floats) -> Floats:
        """Each patient's, as the weighted sum over their histories."""
        return self.seen.by_patient(self.each_score(theta), weights)


def quadrature(
    parameters: Parameters, seen: Observations, theta: Floats, tolerance: float
) -> Quadrature:
    """The fewest nodes that give each integral at these parameters to a relative `tolerance`."""
    pairs = zip(parameters.onset, theta[parameters.baselines[:, ONSET]], strict=True)
    power = 1 / np.clip(min(basis.early_shape(coef) for basis, coef in pairs), _LEAST_SHAPE, 1)
    histories = seen.histories
    integrals = histories.with_onset(histories.lower, np.minimum(histories.upper, histories.end))
    seen = replace(seen, histories=integrals)
    nodes, rows = np.zeros(len(seen), np.int64), np.flatnonzero(integrals.upper > integrals.lower)
    earlier = np.full(len(rows), np.nan)
    for count in _LADDER:
        rule = Quadrature(np.full(len(rows), count), power)
        values = Likelihood(parameters, seen[rows], rule).log_probabilities(theta)
        unsettled = ~(np.abs(values - earlier) < tolerance)
        rows, earlier = rows[unsettled], values[unsettled]
        nodes[rows] = count
    return Quadrature(nodes, power)


class Block:
    """Some `rows` of the observations that are in one stratum, with their paths."""

    def __init__(
        self, parameters: Parameters, stratum: int, seen: Observations, rows: Ints, rule: Quadrature
    ) -> None:
        self.stratum, self.rows, self.places = stratum, rows, parameters.places(stratum)
        self.bases, self.covariates = parameters.bases(stratum), seen.covariates[seen.patient[rows]]
        self.histories = histories = seen.histories[rows]
        self.paths = paths = Paths.of(histories, rule.nodes[rows], rule.power)
        self._edges, died = self.bases[0].edges, histories.died[paths.history]
        self.events = [paths.ill, died & ~paths.ill, died & paths.ill]
        self._at_time, self._at_start, self._at_end = (
            interpolation(self._edges, x) for x in (paths.time, histories.start, histories.end)
        )

    def at(self, theta: Floats) -> "Point":
        return Point(self, theta[self.places])

    def over_stay(self, transition: int, table: Floats) -> Floats:
        """The rise of a function, given at the edges, while each path is at risk."""
        if transition == DEATH_AFTER_ONSET:
            return (self._at_end @ table)[self.paths.history] - self._at_time @ table
        return self._at_time @ table - (self._at_start @ table)[self.paths.history]

    def at_event(self, transition: int, table: Floats) -> Floats:
        """Its value at each path's event, or 0 for a path without one."""
        if transition == ONSET:
            return ((self._at_time @ table).T * self.paths.ill).T
        return ((self._at_end @ table)[self.paths.history].T * self.events[transition]).T

    def time_at_risk(self, transition: int, weights: Floats) -> Floats:
        """The weighted share of each cell for which paths are at risk."""
        own, whole = weights @ self._at_time, self.paths.total(weights)
        net = (
            whole @ self._at_end - own
            if transition == DEATH_AFTER_ONSET
            else own - whole @ self._at_start
        )
        return np.cumsum(net[::-1])[::-1][1:]

    def count(self, transition: int, weights: Floats) -> Floats:
        """The weighted events, shared among the edges."""
        weights = weights * self.events[transition]
        if transition == ONSET:
            return weights @ self._at_time
        return self.paths.total(weights) @ self._at_end


class Point:
    """A block at some parameters, (transitions, terms and then knots).

    Attributes
    ----------
    log_probability : ndarray
        Each history's.
    share : ndarray
        Each path's probability, given its history.
    relative, exposure : list of ndarray
        By transition, each path's exp(η), and its cumulative hazard while at risk.
    """

    def __init__(self, block: Block, theta: Floats) -> None:
        self.block, paths = block, block.paths
        beta, self.coef = np.split(theta, [block.covariates.shape[1]], axis=1)
        self.relative, self.exposure, total = [], [], paths.log_weight.copy()
        for k, (basis, coef) in self._baselines():
            eta = np.minimum(block.covariates @ beta[k], MAX_EXPONENT / 2)
            self.relative.append(np.exp(eta)[paths.history])
            self.exposure.append(self.relative[k] * block.over_stay(k, basis.cumulative(coef)))
            total += block.at_event(k, basis.at_edges @ coef) - self.exposure[k]
            total += block.events[k] * eta[paths.history]
        greatest = np.maximum.reduceat(total, paths.starts)
        share = np.exp(total - greatest[paths.history])
        self.log_probability = greatest + np.log(sums := paths.total(share))
        self.share = share / sums[paths.history]

    def gradient(self, weights: Floats) -> Floats:
        block, rows = self.block, []
        own = self.share * weights[block.paths.history]
        for k, (basis, coef) in self._baselines():
            expected = block.time_at_risk(k, own * self.relative[k]) * basis.increments(coef)
            residuals = block.paths.total(own * (block.events[k] - self.exposure[k]))
            of_baseline = block.count(k, own) @ basis.at_edges - expected @ basis.in_cells
            rows.append(np.append(residuals @ block.covariates, of_baseline))
        return np.array(rows)

    def scores(self) -> Floats:
        """Each history's."""
        means = np.split(self._mean_scores, 3, axis=1)
        z = self.block.covariates
        return np.hstack([x for own in means for x in (z * own.sum(axis=1)[:, None], own)])

    def information(self, weights: Floats) -> Floats:
        """A basis sums to 1, so a derivative in η is the sum of those in the baseline."""
        block, paths, z = self.block, self.block.paths, self.block.covariates
        own, size = self.share * weights[paths.history], self.coef.shape[1]
        spread = self._path_scores[0] - self._mean_scores[paths.history]
        weighted, complete, with_eta = spread * own[:, None], [], []
        for k, (basis, coef) in self._baselines():
            expected = block.time_at_risk(k, own * self.relative[k]) * basis.increments(coef)
            complete.append((basis.in_cells.T * expected) @ basis.in_cells)
            part = slice(k * size, (k + 1) * size)
            row = -weighted * spread[:, part].sum(axis=1)[:, None]
            row[:, part] += own[:, None] * self._path_scores[1][k]
            with_eta.append(paths.total(row))
        among = linalg.block_diag(*complete) - spread.T @ weighted
        p = z.shape[1]
        out = np.empty((3, p + size, 3, p + size))
        out[:, p:, :, p:] = among.reshape(3, size, 3, size)
        for k, row in enumerate(with_eta):
            out[k, :p, :, p:] = (z.T @ row).reshape(p, 3, size)
            out[:, p:, k, :p] = out[k, :p, :, p:].transpose(1, 2, 0)
            for j, in_eta in enumerate(row.reshape(-1, 3, size).sum(axis=2).T):
                out[k, :p, j, :p] = (z.T * in_eta) @ z
        return out.reshape(3 * (p + size), -1)

    def _baselines(self) -> list[tuple[int, tuple[HazardBasis, Floats]]]:
        return list(enumerate(zip(self.block.bases, self.coef, strict=True)))

    @cached_property
    def _path_scores(self) -> tuple[Floats, list[Floats]]:
        """Each path's scores for the three baselines, and the derivatives of its exposures."""
        block, scores, slopes = self.block, [], []
        for k, (basis, coef) in self._baselines():
            slopes.append(self.relative[k][:, None] * block.over_stay(k, basis.jacobian(coef)))
            scores.append(block.at_event(k, basis.at_edges) - slopes[k])
        return np.hstack(scores), slopes

    @cached_property
    def _mean_scores(self) -> Floats:
        return self.block.paths.total(self._path_scores[0] * self.share[:, None])
