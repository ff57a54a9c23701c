"""The statsmodels face of an `Estimate`. Each group of methods is a class on `ResultsBase`, joined in results.py.

The class
    base             the estimates, the likelihood and the standard errors
    common           the states of parameters and effects that a fit and a posterior both average over
    results          joins the groups; wrapper puts the parameters' names on arrays

Groups of methods, each with the modules that serve it
    inference        other standard errors, and the delta method
    hypotheses       t, F and Wald tests, whose text expressions reads
    term_tests       tests of terms, and of a factor's levels in pairs
    means            emmeans and emtrends, from nlmixed.means; marginal_means is the table that they return
    ratios           Fieller's interval
    marginal         the marginal likelihood of any fit
    effects          the random effects
    predictions      predictions; simulations draws data sets, and prediction_results holds one with its intervals
    quantity_results holds a prediction of another quantity than the mean, or a table of them
    censored_values  imputes censored responses
    diagnostics      residuals and outlying subjects
    population       the objective function value, CV% and shrinkage, and the table of PRED, CWRES and NPDE
    states           the states of differential equations, predicted and simulated
    refits           profiles, the bootstrap and influence, from nlmixed.resampling, and the search of terms
    local_influence  Cook's curvatures, from the perturbations of nlmixed.resampling
    explained        R² and the ICC, from nlmixed.comparison
    plotting         the pictures of nlmixed.plots, joined from curve_plots and diagnostic_plots
    visits           the covariance of a subject's visits, under mmrm's terms
    summary          the summary: description has the model's lines, and report the layout
    tables           tidy frames, and what other packages read; marginal_effects is the model for marginaleffects
    saving           a fit in a file, from nlmixed.storage

Several fits
    side_by_side     a journal's table, with side_cells and side_notes; typeset writes it as text, HTML, LaTeX and Word

Shared by several
    labelling        values by entry, put on the caller's index
"""
