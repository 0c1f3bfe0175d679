"""Checks of a fitted model, which the posterior shares."""
