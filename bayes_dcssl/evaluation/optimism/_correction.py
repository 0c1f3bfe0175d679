"""The risk that each of a fit's own charts would have had without that chart, with no refit.

A risk is 1 − exp(−G(W)), as in `Survival`. Deleting a chart lowers anyone's log W by about the
chart's influence on the parameters times that patient's gradient in them.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.evaluation._metrics import Risks
from bayes_dcssl.prediction._model import CaseDeletion
from bayes_dcssl.transformation import G, G_inverse

# Charts whose influence is held at once: at most about 20 MB.
_CHUNK = 2_000
# Patients among whom each chart is ranked. Many charts need few, since only their mean matters.
_MOST_PEERS, _LEAST_PEERS, _MOST_PAIRS = 500, 32, 2_000_000
# A chart that made all of its own risk keeps this share of it, so that its log odds stay finite.
_LEAST_LEFT = 0.05
# Values of log W that are closer than this differ by rounding alone.
_TIED = 1e-9
# A risk of 1 is taken as this, so that W is finite.
_MOST_RISK = 1 - 1e-12


@dataclass(frozen=True)
class OptimismCorrection:
    """The leave-one-out correction of some `rows`: what their own chart adds to log W and rank."""

    rows: Ints
    exposure: Floats
    rank: Floats
    r: float
    efficiency: float

    @classmethod
    def of(
        cls,
        deletion: CaseDeletion,
        risk: Floats,
        terms: EncodedRows,
        since: Floats,
        time: Floats,
        *,
        rows: Ints,
        charts: Ints,
    ) -> "OptimismCorrection":
        """The correction, from everyone's terms and periods, for `rows` that are a fit's `charts`.

        Left out, a case's risk falls and a control's rises even if the model ranks nobody, since
        the overall risk moves. So a chart is ranked among others under that same reduced fit.
        """
        count = int(np.clip(_MOST_PAIRS / len(rows), _LEAST_PEERS, _MOST_PEERS))
        peers = np.argsort(risk)[((np.arange(count) + 0.5) * len(risk) / count).astype(int)]
        log_w = np.log(_exposure(risk, deletion.r) + TINY)
        theirs = deletion.gradient(terms[peers], since[peers], time[peers])
        exposure, rank = np.empty((2, len(rows)))
        for start in range(0, len(rows), _CHUNK):
            some = slice(start, start + _CHUNK)
            influence = deletion.influence(charts[some])
            gradient = deletion.gradient(terms[rows[some]], since[rows[some]], time[rows[some]])
            exposure[some] = np.sum(influence * gradient, axis=1)
            ours, others = log_w[rows[some]], log_w[peers]
            after = _rank(ours - exposure[some], others - influence @ theirs.T)
            rank[some] = _rank(ours, others) - after
        return cls(rows, exposure, rank, deletion.r, deletion.efficiency)

    def apply(self, risks: Risks, gain: float) -> Risks:
        """The corrected risks, where the surrogates divide the evaluation's variance by `gain`.

        The optimism is the covariance of the fit's error with the evaluation's. Surrogates take the
        same part out of both, so a tighter fit has less of it only past that gain.
        """
        share = min(gain / self.efficiency, 1.0)
        value, rank = risks.value.copy(), risks.rank.copy()
        left = np.maximum(1 - share * self.exposure, _LEAST_LEFT)
        value[self.rows] = -np.expm1(-G(_exposure(value[self.rows], self.r) * left, self.r))
        rank[self.rows] -= share * self.rank
        return Risks(value, rank)


def _exposure(risk: Floats, r: float) -> Floats:
    return G_inverse(-np.log1p(-risk.clip(max=_MOST_RISK)), r)


def _rank(own: Floats, others: Floats) -> Floats:
    """The share of `others`, along its last axis, below each of `own`. Ties count as half."""
    counts = (np.count_nonzero(others < own[:, None] + x, axis=1) for x in (-_TIED, _TIED))
    return sum(counts) / (2 * others.shape[-1])
