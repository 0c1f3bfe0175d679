"""Sizes past which a fit is refused at once, rather than left to exhaust time or memory."""

# A fit's work grows with the square of this, and a few hundred charts support far fewer.
MAX_DESIGN_COLUMNS = 500
# Each group is a parameter of NUTS, with 4,000 draws kept: 0.6 GB for one term at this size.
MAX_GROUPS = 10_000
# The factor inverts a dense matrix of this order at each Newton step.
MAX_SEMI_SUPERVISED_GROUP_EFFECTS = 2_000
# Each jump is a parameter, and fit_map takes a dense Hessian in them.
MAX_JUMPS = 5_000
