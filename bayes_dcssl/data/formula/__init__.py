"""From a formula to design matrices, and whether the labeled rows can support them."""
