"""What is found out after a fit.

diagnosis      names what went wrong, with identifiability, separation, idle_rows and boundaries
scale_notes    what a reported parameter means, where that depends on a unit or a reference
advice         the warning to the user
information    the covariance under each `cov_type`
"""
