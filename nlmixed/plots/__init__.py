"""The pictures. They get a compiled model with frames, arrays and plain records, and never the results.

canvas              figures, grids of axes and the shared look; axis chooses what goes on the axes
fits                each subject's data and curves; series chooses the rows at which to predict them
residuals           the residuals' size, shape and correlation
goodness            the goodness-of-fit panel of a population analysis
subjects            the random effects, distances, weights and local influence; pairs has two effects at a time
predictive_check    the data's quantiles beside those of simulated data
replicates          the posterior predictive check
means               marginal means and their contrasts
history             the course of a fit; chains has that of a posterior
"""
