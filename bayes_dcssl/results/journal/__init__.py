"""What goes into a paper: a fit's table, its figures and its equation."""
