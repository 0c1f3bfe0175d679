"""Models for prediction: one that borrows from the codes, and a fit recalibrated elsewhere."""
