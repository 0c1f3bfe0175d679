"""Discrimination and calibration of risks, by inverse probability weighting."""
