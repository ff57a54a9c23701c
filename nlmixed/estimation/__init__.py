"""From a compiled model and its `Settings` to one `Estimate`. Start reading at fit.py.

fit            finds a start, and tries other ways if the run from it fails
run            one run of a method
given_values   the user's own starting values
moderation     what a moderate variance or step is, for differential equations
bounded        a run within bounds on the fixed effects
corner         a maximum at a kink of the curve, and kinks the highest of several
method         the table of methods, and settings the arguments that they take
estimate       the two records, and ending how a fit ended
blas           how many threads BLAS gets during a fit
restricted     REML for a nonlinear curve

starts/        the first point, and others
linear/        the linear mixed model, on which the methods lean
crossed/       the same, and Laplace's method, where groups cross
censored/      the simulated likelihood of censored rows whose errors go together
optimise/      Newton's method, its coordinates, and extrapolation
integration/   the likelihood with the random effects integrated out
methods/       each method
checks/        what went wrong, what lies on a boundary, and the covariance
"""
