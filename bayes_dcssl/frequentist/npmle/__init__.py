"""The nonparametric likelihood, and its maximum by Newton's method or by EM."""
