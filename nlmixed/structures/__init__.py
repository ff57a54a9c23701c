"""The parts that compose into a model: covariances, correlations, variances, tails and families."""
