"""Baselines, as steps and as splines, and the risks that they give."""
