"""Sizes past which a call is refused at once, rather than left to exhaust time or memory."""

# A fit's work grows with the square of this, and a few hundred charts support far fewer.
MAX_DESIGN_COLUMNS = 500
# Each group is a parameter of NUTS, with 4,000 draws kept: 0.6 GB for one term at this size.
MAX_GROUPS = 10_000
# The factor inverts a dense matrix of this order at each Newton step.
MAX_SEMI_SUPERVISED_GROUP_EFFECTS = 2_000
# The three transitions' coefficients, baselines and group effects, with a dense information.
MAX_ILLNESS_DEATH_PARAMETERS = 2_000
# Each jump is a parameter, and fit_map takes a dense Hessian in them.
MAX_JUMPS = 5_000
# A hundred characters for each design column.
MAX_FORMULA_LENGTH = 50_000
# Products of terms that are formed in multiplying a formula out. This many take about a second.
MAX_FORMULA_PRODUCTS = 100_000
# Of a spline or a polynomial. Past it the basis is mostly rounding error.
MAX_DEGREE = 30
# A posterior with the most groups and four varying terms takes about 3 GB.
MAX_SAVED_BYTES = 8 * 2**30
# A saved fit may unpack to this much, plus this multiple of its size. Real ones reach about 3.
SAVED_ALLOWANCE, MAX_SAVED_EXPANSION = 16 * 2**20, 50
# Each has a baseline with its own covariance, which a saved fit keeps.
MAX_STRATA = 1_000
# Values of times= or within=, which is far more than a curve can show.
MAX_TIMES = 100_000
# Patients times times, and times the combinations of vary=. Their table takes about 4 GB to make.
MAX_RISKS = 50_000_000
# Patients times times times draws, which take 1 GB.
MAX_RISK_DRAWS = 250_000_000
# Combinations of vary=, and those times the times. Their errors are a dense matrix at each time.
MAX_POPULATIONS, MAX_AVERAGES = 1_000, 20_000
# Patients times horizons. An evaluation keeps about 200 bytes for each.
MAX_EVALUATED = 20_000_000
# Rows of one covariate's effect, each of which a posterior works out at every draw.
MAX_EFFECT_ROWS = 20_000
# Each is evaluated on its own charts, and every pair is compared.
MAX_SUBGROUPS = 50
