"""Compiled kernels. They know arrays, not formulas, frames or results.

Each takes a range `first, last` of its units, releases the GIL and writes only to that range's
slots, so `threads.run` can share the work out without changing a result. Matrices are row-major.
"""
