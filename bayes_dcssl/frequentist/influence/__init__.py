"""Influence values: their covariance, its corrections, and their augmentation."""
