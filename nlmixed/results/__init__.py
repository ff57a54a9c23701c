"""The statsmodels face of an estimate."""
