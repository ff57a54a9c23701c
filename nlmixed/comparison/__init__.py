"""What is found by setting a fit beside others.

anova              likelihood ratio tests between fits
restriction        whether one model is a special case of another: matching sets their means equal, and
                   nested_covariances, nested_densities and nested_tails each compare one more part
other_terms        a model with other fixed effects, on the same rows
term_moves         the terms that may leave or join it
stepwise           drop1, add1 and the stepwise search
variance_shares    the parts of R² and the ICC, which for counts need the model with only an intercept
"""
