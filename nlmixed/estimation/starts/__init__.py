"""Where a fit begins.

given_start    the user's own values; earlier makes such values of another fit's estimates
staged         chooses the first start where there is none, and restarts the others
rescue         decides when the fits from those others have done better
search         the fixed effects, by pooled least squares (pooled) from many guesses (candidates)
orientation    tells apart the solutions that give one curve
start          the variances that go with given fixed effects
skewness       probes the directions in which the random effects may be skewed, and climbs from the best
warm_up        brings a start for differential equations near the estimate
scored         the start of a model that has a density but no working response
within_bounds  starts inside the fixed effects' bounds, of which the search knows nothing
interior       a point off the boundary of the variances
"""
