"""The posterior of the model that `fit` maximises: priors, the sampler and its result."""
