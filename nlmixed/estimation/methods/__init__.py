"""The methods. estimation/method.py says what each needs, and the options that it takes.

Those that linearise: newton, em, em-aitken, lb, ecm, fo, fo-gee, mql, pql
    linearised      their common fit
    working_model   the two halves of a round, which alternation repeats
    ecm             Wang's cycles; em_runs says how long those and the linear model's EM run
    penalised       the fixed and random effects at given variances
    first_order     the objective of fo, and shared_weight that of ecm

Those that fit each subject first: sts, gts
    two_stage       the second stage, and individual the first
    subject_fits    plain least squares by subject, for lmList and nlsList

Those that integrate: laplace, agq, gq, mcem, isem, saem, px-saem
    first_integral  where they begin
    marginal_objective  the integral as an objective
    ascent          the record of their Newton steps, and the estimate
    integrated      maximises the integral
    solved          does so for differential equations, and plateau stops a logarithm that runs to infinity
    crossed_laplace does so where groups cross
    ghk             and where censored errors are correlated
    plain_quadrature  gq, whose nodes do not follow the modes
    restricted_integral  REML, with the fixed effects integrated out too; fixed_walk draws them for saem
    mcem, saem      stochastic EM, with a common start and end (stochastic) and M step (m_step)
"""
