"""Step and spline baselines, and the smoothing of one into the other."""
