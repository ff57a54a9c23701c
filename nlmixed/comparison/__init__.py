"""Likelihood ratio tests between fits."""
