"""How good a risk is: its discrimination and calibration, from few charts."""
