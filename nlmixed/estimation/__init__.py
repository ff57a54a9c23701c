"""From a compiled model and its `Settings` to one `Estimate`. Start reading at fit.py.

The way in
    estimate         the two records, and the families of methods
    methods          the table of methods, with what each needs and the options that it takes
    fit              finds a start, runs the method, and tries other ways if that fails
    earlier          another fit's estimates as a start; given_start reviews a fit from the user's
    restricted       REML for a nonlinear curve

Starts
    staged           chooses the first start, and restarts the others
    search           the fixed effects, by pooled least squares (pooled) from many guesses (candidates)
    orientation      tells apart the solutions that give one curve
    start            the variances that go with given fixed effects

The linear mixed model, on which all methods lean
    linear_model     its deviance and derivatives; nesting is the order in which it visits the groups
    newton, em       maximise it in the variance parameters

Methods that linearise: newton, em, em-aitken, lb, ecm, fo, mql, pql
    linearised       their common fit, which repeats the steps in alternation
    penalised        the fixed and random effects at given variances; modes finds the random ones
    first_order      the objective of fo, and shared_weight that of ecm

Methods that fit each subject first: sts, gts
    two_stage        the second stage, and individual the first
    subject_fits     plain least squares by subject, for lmList and nlsList

Methods that integrate: laplace, agq, mcem, isem, saem, px-saem
    marginal         the integral at given parameters, of the programs in joint_density
    integrated       maximises it; accuracy compares a rule with a better one
    importance       fits an importance sample to each subject, and confirms it
    mcem, saem       stochastic EM, with a common start and end (stochastic) and M step (m_step)
    likelihood       the model's `loglike`, in closed form where there is one

Optimisers
    trust_region     Newton's method, in the coordinates of chart
    joint            the same in all parameters at once
    acceleration     extrapolates a fixed-point iteration

After the fit
    diagnosis        names what went wrong, with identifiability, separation, idle_rows and boundaries
    scale_notes      what a reported parameter means, where that depends on a unit or a reference
    advice           the warning to the user
    information      the covariance under each `cov_type`
"""
