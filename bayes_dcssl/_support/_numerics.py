"""Guards against the limits of floating point."""

# A floor for a divisor that may be exactly zero. It is near the least double, so it moves no other.
TINY = 1e-300
# exp overflows at 709. This leaves room to multiply the result by r or by a count of patients.
MAX_EXPONENT = 600.0
