"""Posterior predictive checks of the censoring."""
