"""Optimisers.

trust_region    Newton's method, in the coordinates of chart
joint           the same in all parameters at once
acceleration    extrapolates a fixed-point iteration
"""
