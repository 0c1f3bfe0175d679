"""A linear predictor that the user writes in PyMC, as part of a full fit."""
