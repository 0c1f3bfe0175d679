"""Estimates of the illness-death model, from the charts alone and with the codes."""
