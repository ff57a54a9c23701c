"""The likelihood with the random effects integrated out.

modes         each subject's conditional mode, and any others that it has
marginal      the integral at given parameters, of the programs in joint_density
expanded      Laplace's integral of differential equations, on Taylor polynomials of their solution
importance    fits an importance sample to each subject, and confirms it
accuracy      compares a rule with a better one
skewed        the conditional means and covariances of skewed effects
likelihood    the model's `loglike`, in closed form where there is one
"""
