"""The log-probabilities of histories, with their scores and information.

Given its path, a history is three Poisson processes, each with an exposure and perhaps an event.
The score is the mean of the paths' scores, and the information follows from Louis's identity.

References
----------
Joly, Commenges, Helmer and Letenneur (2002), Biostatistics 3, 433-443.
Louis (1982), Journal of the Royal Statistical Society B 44, 226-233.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.frequentist.multistate._parameters import ONSET, Parameters
from bayes_dcssl.frequentist.multistate._paths import MOST_NODES, Paths, Quadrature
from bayes_dcssl.prediction.baselines._log_hazard import HazardBasis, combination, locate

# Histories whose paths are taken at once, so that the arrays stay in the processor's cache.
_CHUNK = 2_000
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
        entries = self.patient, np.arange(len(self))
        shape = len(self.stratum), len(self)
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
        """The gradient of the weighted sum of the log-probabilities."""
        out = np.zeros(len(theta))
        for block in self.blocks:
            out[block.places] += block.at(theta).gradient(weights[block.rows])
        return out

    def __call__(self, theta: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """The weighted sum, its gradient and its information."""
        value, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for block in self.blocks:
            point = block.at(theta)
            own, places = weights[block.rows], block.places.ravel()
            value += own @ point.log_probability
            gradient[block.places] += point.gradient(own)
            information[np.ix_(places, places)] += point.information(own)
        return value, gradient, information

    def each_score(self, theta: Floats) -> Floats:
        """Each history's score: (histories, parameters)."""
        out = np.zeros((len(self.seen), len(theta)))
        for block in self.blocks:
            out[np.ix_(block.rows, block.places.ravel())] = block.at(theta).scores()
        return out

    def scores(self, theta: Floats, weights: Floats) -> Floats:
        """Each patient's score, as the weighted sum over their histories."""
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
    nodes = np.zeros(len(seen), np.int64)
    rows = np.flatnonzero(integrals.upper > integrals.lower)
    earlier = np.full(len(rows), np.nan)
    for count in _LADDER:
        rule = Quadrature(np.full(len(rows), count), power)
        values = Likelihood(parameters, seen[rows], rule).log_probabilities(theta)
        unsettled = ~(np.abs(values - earlier) < tolerance)
        rows, earlier = rows[unsettled], values[unsettled]
        nodes[rows] = count
    return Quadrature(nodes, power)


class Block:
    """Some `rows` of the observations that are in one stratum, with their paths.

    Attributes
    ----------
    events : list of ndarray
        By transition, the paths that have it.
    happens, stays : list of sparse matrices
        By transition, they take a function at the grid's edges to its value at each path's event,
        or else 0, and to its rise while the path is at risk.
    """

    def __init__(
        self, parameters: Parameters, stratum: int, seen: Observations, rows: Ints, rule: Quadrature
    ) -> None:
        self.rows = rows
        self.places, self.bases = parameters.places(stratum), parameters.bases(stratum)
        self.covariates = seen.covariates[seen.patient[rows]]
        self.histories = histories = seen.histories[rows]
        self.paths = paths = Paths.of(histories, rule.nodes[rows], rule.power)
        died = histories.died[paths.history]
        self.events = [paths.ill, died & ~paths.ill, died & paths.ill]
        edges = self.bases[0].edges
        time, start, end = (locate(edges, x) for x in (paths.time, histories.start, histories.end))
        start, end = ((cell[paths.history], along[paths.history]) for cell, along in (start, end))
        well = combination(edges, [(time, 1.0), (start, -1.0)])
        self.stays = [well, well, combination(edges, [(end, 1.0), (time, -1.0)])]
        pairs = zip([time, end, end], self.events, strict=True)
        self.happens = [combination(edges, [pair]) for pair in pairs]

    def at(self, theta: Floats) -> "Point":
        return Point(self, theta[self.places])

    def time_at_risk(self, transition: int, weights: Floats) -> Floats:
        """The weighted share of each cell for which paths are at risk."""
        return np.cumsum((weights @ self.stays[transition])[::-1])[::-1][1:]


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
        self.block = block
        paths = block.paths
        beta, self.coef = np.split(theta, [block.covariates.shape[1]], axis=1)
        self.relative, self.exposure = [], []
        total = paths.log_weight.copy()
        for k, (basis, coef) in self._baselines():
            eta = np.minimum(block.covariates @ beta[k], MAX_EXPONENT / 2)
            self.relative.append(np.exp(eta)[paths.history])
            self.exposure.append(self.relative[k] * (block.stays[k] @ basis.cumulative(coef)))
            total += block.happens[k] @ (basis.at_edges @ coef) - self.exposure[k]
            total += block.events[k] * eta[paths.history]
        greatest = np.maximum.reduceat(total, paths.starts)
        share = np.exp(total - greatest[paths.history])
        sums = paths.total(share)
        self.log_probability = greatest + np.log(sums)
        self.share = share / sums[paths.history]

    def gradient(self, weights: Floats) -> Floats:
        block = self.block
        own = self.share * weights[block.paths.history]
        rows = []
        for k, (basis, coef) in self._baselines():
            expected = block.time_at_risk(k, own * self.relative[k]) * basis.increments(coef)
            residuals = block.paths.total(own * (block.events[k] - self.exposure[k]))
            of_baseline = own @ block.happens[k] @ basis.at_edges - expected @ basis.in_cells
            rows.append(np.append(residuals @ block.covariates, of_baseline))
        return np.array(rows)

    def scores(self) -> Floats:
        """Each history's score."""
        z = self.block.covariates
        means = np.split(self._baseline_scores()[0], 3, axis=1)
        return np.hstack([x for own in means for x in (z * own.sum(axis=1)[:, None], own)])

    def information(self, weights: Floats) -> Floats:
        """The complete paths' information, less their scores' covariance given the histories."""
        block, paths, z = self.block, self.block.paths, self.block.covariates
        p, size = z.shape[1], self.coef.shape[1]
        own = self.share * weights[paths.history]
        _, spread, slopes = self._baseline_scores()
        out = np.zeros((3, p + size, 3, p + size))
        out[:, p:, :, p:] = -((spread.T * own) @ spread).reshape(3, size, 3, size)
        for k, (basis, coef) in self._baselines():
            expected = block.time_at_risk(k, own * self.relative[k]) * basis.increments(coef)
            out[k, p:, k, p:] += (basis.in_cells.T * expected) @ basis.in_cells
            of_eta = block.events[k] - self.exposure[k]
            of_eta -= paths.total(of_eta * self.share)[paths.history]
            with_eta = -(paths.sums(own * of_eta) @ spread).reshape(-1, 3, size)
            with_eta[:, k] += slopes[k] * weights[:, None]
            out[k, :p, :, p:] = np.tensordot(z, with_eta, (0, 0))
            out[:, p:, k, :p] = out[k, :p, :, p:].transpose(1, 2, 0)
            # A basis sums to 1, so a derivative in η is the sum of those in the baseline.
            for j, in_eta in enumerate((with_eta @ np.ones(size)).T):
                out[k, :p, j, :p] = (z.T * in_eta) @ z
        return out.reshape(3 * (p + size), -1)

    def _baselines(self) -> list[tuple[int, tuple[HazardBasis, Floats]]]:
        return list(enumerate(zip(self.block.bases, self.coef, strict=True)))

    def _baseline_scores(self) -> tuple[Floats, Floats, list[Floats]]:
        """The histories' scores, the paths' departures from them, and each exposure's slopes."""
        block = self.block
        mean = block.paths.sums(self.share)
        parts, slopes = [], []
        for k, (basis, coef) in self._baselines():
            at_risk = block.stays[k] @ basis.jacobian(coef)
            at_risk *= self.relative[k][:, None]
            parts.append(block.happens[k] @ basis.at_edges - at_risk)
            slopes.append(mean @ at_risk)
        scores = np.hstack(parts)
        means = mean @ scores
        scores -= np.repeat(means, np.diff(mean.indptr), axis=0)
        return means, scores, slopes
