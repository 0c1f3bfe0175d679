"""From the text of a formula to its terms. None of it is run as code."""
