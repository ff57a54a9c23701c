"""Marginal means, their contrasts, and the hypotheses of type II and III tests.

It needs only the design of the fixed effects, with their estimates and covariance or their draws.

From a request to rows of estimates
    request          the arguments of emmeans and emtrends, read and checked
    grid             the reference grid: each variable's values, and the weights that average over them
    reduction        a covariate, replaced by its prediction from the other variables
    averages         an expression in the fixed effects, averaged over the grid
    estimates        such averages with their uncertainty, from a fit or from a posterior
    sheet            labelled rows of estimates, and the contrasts, tests and notes that are made of them
    scales           the link and the formula's left side, undone

Comparing the rows
    contrasts        the usual sets of contrasts, and the user's own
    adjustment       p-values and intervals for a family of comparisons
    maximum          the distribution of the largest of several t statistics
    letters          compact letter displays

Tests of terms
    levels           the means that t_test_pairwise compares
    terms            hypotheses of types II and III
"""
