"""The learned control: a guess at each patient's score, made without their chart."""
