"""Optimisers.

trust_region    Newton's method, in the coordinates of chart
joint           the same in all parameters at once
curvature       what a chart needs to know of a likelihood
differences     derivatives for a deviance that has none of its own
"""
