"""The illness-death likelihood and its maximum, on which the risks of other fits may rest."""
