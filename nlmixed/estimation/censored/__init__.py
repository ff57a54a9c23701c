"""The likelihood of censored rows whose errors go together. Start reading at simulator.py.

slots       each subject's rows and effects, in arrays of one size
tangent     their joint normal distribution, with the curve linearised
steps       the censored rows, drawn in turn within their limits
curve       the errors' distance from the curve itself, at each draw
simulator   the likelihood, from those

Each stage has a `pull`, which takes the deviance's derivatives in its results back to those in its inputs. A name that
begins with `by_` is such a derivative.
"""
