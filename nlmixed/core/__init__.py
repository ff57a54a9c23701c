"""The compiled model: a design joined to its structures, as functions of one parameter vector x.

compiled             joins the rest
space                x, and its map to the reported parameters; fixed_bounds narrows their ranges
skewness             the parameters of skewed random effects; unfolded is those effects as the kernels take them
equations            the mean, the variance and the density as expressions; error_variance adds a variance function
joint                the terms in which the kernels take that density, with its curvature in the random effects
observation          one outcome's density, mean and variance, whatever its family, censoring and further predictors
error_correlation    the correlation's parameters; correlated_rows lays them over some rows
visit_sds            the standard deviations of mmrm's terms; occasions is the errors' matrix over all visits
variants             the same model on resampled or shifted data
by_draw              expressions at many draws of the effects
labelled             its data and effects under the caller's labels
"""
