"""From a compiled model and its `Settings` to one `Estimate`. Start reading at fit.py.

fit            finds a start, runs the method, and tries other ways if that fails
estimate       the two records
restricted     REML for a nonlinear curve
starts         the first point, and others
linear         the linear mixed model, on which the methods lean
optimise       Newton's method and extrapolation, which know nothing of models
integration    the likelihood with the random effects integrated out
methods        each method, and the table of them
checks         what went wrong, what lies on a boundary, and the covariance
"""
