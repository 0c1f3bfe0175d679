"""Sizes past which a fit is refused at once, rather than left to exhaust time or memory."""

MAX_DESIGN_COLUMNS = 500
MAX_GROUPS = 10_000
MAX_SEMI_SUPERVISED_GROUP_EFFECTS = 2_000
MAX_JUMPS = 5_000
