"""Predictions, simulations and residuals, as functions of a compiled model, its parameters and some rows.

targets       the rows to predict at; forecast joins them to a history, and kriging carries its errors over
histories     which solution of differential equations a new row belongs to, and what came before it
evidence      what observed rows say about their random effects, and about their tails' weights (weights)
crossed       the same for crossed groups
conditional   the random effects' true distribution given those rows, as an importance sample
predictive    a prediction's centre and variance; draws has its draws, and bands turns them into intervals
undefined     why a prediction or its interval is not finite
skewed        new skewed effects, their distances, and draws of a known subject's
average       the population-averaged mean
laws          a response's distribution by entry; quantities has its categories, zero part and survival
imputation    draws of the censored responses, with level_chain where too many effects go together
joint_censoring  the evidence of a fit whose censored rows are correlated or heavy-tailed
variance_error   what the error in the variance parameters adds to a family's prediction
simulation    responses drawn from the model
residuals     residuals and their correlation; covariance has one subject's dense matrices
decorrelated  CWRES and NPDE
layout        where the random effects of some rows lie
"""
