"""Standard coordinates for the terms, in which one prior suits them all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE


@dataclass(frozen=True)
class Coordinates:
    """The coefficients are ``basis @ θ``, and each θ has a `block`, which is one term's.

    A term's columns are made orthonormal, less what its lower-order terms explain. So neither
    units, centres nor reference levels matter. The bends of an ``s()`` keep their own scale, and
    are a block that `is_curve`.
    """

    basis: Floats
    block: Ints
    is_curve: Mask

    @classmethod
    def of(cls, design: Design, covariates: Floats) -> Self:
        terms, free = design.layout(), design.unpenalised
        scale = covariates.std(axis=0)
        scale[scale == 0] = 1.0
        z = (covariates - covariates.mean(axis=0)) / scale / np.sqrt(len(covariates))
        basis, block = np.eye(len(scale)), np.empty(len(scale), np.int64)
        is_curve: list[bool] = []
        for i, term in enumerate(terms):
            lower = [
                place
                for j, other in enumerate(terms)
                for place in other.places
                if free[place] and _precedes(other.columns, term.columns, j < i)
            ]
            if own := [place for place in term.places if free[place]]:
                basis[np.ix_(lower, own)] = -np.linalg.lstsq(z[:, lower], z[:, own])[0]
                _, sizes, axes = np.linalg.svd(z @ basis[:, own], full_matrices=False)
                basis[:, own] = basis[:, own] @ (axes.T / sizes.clip(RANK_TOLERANCE)) @ axes
                block[own] = len(is_curve)
                is_curve.append(False)
            if bends := term.penalised:
                basis[:, bends] *= scale[bends] / np.linalg.norm(scale[bends])
                block[bends] = len(is_curve)
                is_curve.append(True)
        return cls(basis / scale[:, None], block, np.array(is_curve, dtype=bool))


def _precedes(other: list[str], own: list[str], is_earlier: bool) -> bool:
    return set(other) < set(own) or (is_earlier and set(other) == set(own))
