"""From an estimate's covariance to standard errors, intervals and degrees of freedom, on plain arrays.

wald             the normal approximation, within each parameter's range
degrees          nlme's denominator degrees of freedom, and which kind a fit gets by default
small_sample     Satterthwaite's and Kenward and Roger's degrees of freedom
satterthwaite    the part of the first that the intervals of predictions share
leverage         the effects that rest on one subject, whose sandwich errors are too small
cluster_robust   the CR2 sandwich, with its own degrees of freedom
profiled         the observed information of a normal linear model, from its profile likelihood
variance_axes    the variance parameters' errors, on independent axes
kenward_roger    Kenward and Roger's covariance of the fixed effects
fisher           the expected information of all parameters
whitened_model   the sparse matrices that the last two share
"""
