"""The columns of a cohort's table, each read for its role."""
