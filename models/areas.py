"""Areas whose neighbours are alike: the BYM2 model of Riebler, Sørbye, Simpson and Rue (2016).

Make the column a pandas Categorical in the order of the matrix. An area then keeps its place even
if it has no patient, and with ``semi_supervised=True`` its codes inform it even if it has no chart.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def predictor(data: dc.bayes.PredictorData, neighbours: np.ndarray) -> pt.TensorVariable:
    """`neighbours` has a 1 for each pair of areas that touch. They must all be connected."""
    laplacian = np.diag(neighbours.sum(axis=1)) - neighbours
    typical_variance = np.exp(np.log(np.diag(np.linalg.pinv(laplacian))).mean())
    smooth = pm.ICAR("smooth", W=neighbours, dims="site") / np.sqrt(typical_variance)
    own, share = pm.Normal("own", dims="site"), pm.Beta("spatial_share", 2, 2)
    mixed = pt.sqrt(share) * smooth + pt.sqrt(1 - share) * own
    effect = pm.Deterministic("site_effect", pm.HalfNormal("site_sd") * mixed, dims="site")
    beta = pm.Normal("beta", 0, 1.5 / data.scale, dims="term")
    return data.covariates @ beta + effect[data.groups["site"]]


def lattice(rows: int, columns: int) -> np.ndarray:
    """The neighbours on a map of squares, which are numbered row by row."""
    places = np.argwhere(np.ones((rows, columns)))
    return 1 * (np.abs(places[:, None] - places).sum(axis=2) == 1)


if __name__ == "__main__":
    cohort = dc.simulate("ehr", 800, 8000, n_sites=20, site_sd=0.5, seed=1)  # synthetic
    options = {"predictor": partial(predictor, neighbours=lattice(4, 5)), "seed": 1}
    fit = dc.fit_bayes(cohort, "age + sex + race + (1 | site)", semi_supervised=True, **options)
    print(fit)
    print(fit.predict_risk({"age": 50, "sex": "male", "race": "white", "site": "S01"}, 70))
