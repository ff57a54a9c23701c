"""The linear mixed model, on which the methods lean.

linear_model    its deviance and derivatives; nesting is the order in which it visits the groups
triangles       the R of a QR decomposition
patterns        the rows of a model with no random effects, by their subjects' patterns of visits
by_pattern      the deviance and its exact Hessian from those; scoring brings it near the maximum
error_moments   the errors' second moments given the data, for the steps of ecm
newton, em      maximise it in the variance parameters
"""
