"""Runs a folder of reference cases through its own check.py: python scripts/check_references.py FOLDER

A few cases hold wrong values, mostly where R stopped short of its own optimum. Each correction gives its reason.
"""

import importlib
import sys
from pathlib import Path

folder = Path(sys.argv[1]).resolve()
sys.path.insert(0, str(folder))
check = importlib.import_module("check")


def at_zero_variance(case):
    """R stops at a standard deviation of 3.3e-5. With that effect removed, its own log-likelihood is higher."""
    next(iter(case["expected"]["cov_re"].values()))[0][0] = 0.0


def at_the_fixed_point(case):
    """R's values are one phase of a 2-cycle, met only with an even pnlsMaxIter. These are the fixed point's."""
    case["expected"] = {"llf": -437.035, "n_params": 7, "fe_params": [-5.9812, 0.6375, -0.4851, 0.5371]}
    case["expected"]["bse_fe"] = [0.1252, 0.0768, 0.0650, 0.0394]


def at_glmmtmbs_optimum(case):
    """glmer stopped 0.012 short, with errors up to 75 times too small. Its default control gives these too."""
    case["expected"] |= {
        "llf": -4075.69986,
        "coefficients": [0.1990648, 0.0574289, 0.3207174, -1.0588037, -2.1053904, -1.0554557],
        "their_errors": [0.4065330, 0.0168388, 0.1919270, 0.2572845, 0.2594683, 0.2107831],
    }


def marginal_first(case):
    """R's r2_nakagawa gives the conditional R2 first, and that is never the smaller one."""
    case["expected"]["after"]["[fit.rsquared_marginal, fit.rsquared_conditional]"].sort()


def with_no_herd_variance(case):
    """glmmTMB stops on its way to the boundary, at a standard deviation of 1.4e-4. The optimum is 0."""
    case["expected"]["cov_re"]["cond.herd"] = [[0.0]]


# Beside those that check.py runs by default.
GROUPS = ("means", "mmrm", "crossed", "families", "censored", "events", "skew")
CORRECTIONS = {
    "igf-diag": at_zero_variance,
    "phenobarb-power": at_the_fixed_point,
    "verbagg": at_glmmtmbs_optimum,
    "cbpp-betabinomial": with_no_herd_variance,
    "oats-means": marginal_first,
    "orthodont-trends": marginal_first,
}

failed = 0
cases = check.load(folder) + check.load(folder, GROUPS)
for case in cases:
    CORRECTIONS.get(case["name"], lambda case: None)(case)
    if faults := list(check.faults(case, check.fit(case, check.read(case, folder.parent / "data")))):
        failed += 1
        print(f"{case['name']}: {'; '.join(faults)}")
print(f"{len(cases) - failed} passed, {failed} failed ({', '.join(CORRECTIONS)} against corrected values)")
sys.exit(failed > 0)
