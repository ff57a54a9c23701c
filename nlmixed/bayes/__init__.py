"""The posterior of the model that `fit` maximises. Start reading at sampling.py.

sampling      from the arguments of `sample` to the draws
assignment    reads the user's priors, and defaults adds the rest, on the scales of predictors
chart         the sampler's coordinates, with the log prior
target        the posterior density, and its normal approximation
flow          the proposal, fitted during the warm-up
chains        runs the kernels; convergence has the diagnostics
posterior     the result, joined from base, effects, criteria, predictions (with predictive) and exchange (with saving)
checks        the posterior predictive check
refusals      what only a fit has, and what to use in its place
"""
