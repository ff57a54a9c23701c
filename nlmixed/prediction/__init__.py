"""Predictions, simulations and residuals, as functions of a compiled model, its parameters and some rows."""
