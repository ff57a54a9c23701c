"""How much of maximum likelihood's bias in the standard deviations REML removes: python -m validation.reml [replicates]

Each data set is fitted both ways, so the change has a far smaller Monte Carlo error than either bias.
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd

import nlmixed as nm
from validation import designs
from validation.design import Design
from validation.replicate import sample_of

# With the points of quadrature for each effect, and the replicates as a share of those asked for.
STUDIES = {
    "decay-12": (designs.decay(12), 5, 1.0),
    "counts-12": (designs.counts(12), 7, 1.0),
    "sparse-16": (designs.sparse(16), 5, 0.5),
    "viral-25": (designs.viral_normal(25), 3, 0.25),
    "binary-25": (designs.binary(25), 9, 1.0),
}


def replicate(design: Design, n_points: int, seed: int) -> pd.DataFrame | None:
    """The random effects' standard deviations over their true values. None unless both fits converged."""
    truth = pd.Series({name: value for name, value in design.truth.items() if name.startswith("sd(") and "|" in name})
    model = design.model(sample_of(design, np.random.default_rng(seed)).data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        ml = model.fit("agq", n_points=n_points)
        reml = model.fit("agq", reml=True, n_points=n_points)
    if not (ml.converged and reml.converged):
        return None
    return pd.DataFrame({"ML": ml.params[truth.index] / truth, "REML": reml.params[truth.index] / truth})


def cell(values: pd.Series) -> str:
    """In percent."""
    error = f"{100 * values.sem():.1f}"
    return f"{100 * values.mean():+.1f} ± {'<0.05' if error == '0.0' else error}"


def main(n_replicates: int) -> None:
    print("| design | fits | effect | sd by ML | sd by REML | change | variance by ML | variance by REML |")
    print("|---" * 8 + "|")
    for name, (design, n_points, share) in STUDIES.items():
        count = round(share * n_replicates)
        found = [table for seed in range(count) if (table := replicate(design, n_points, seed)) is not None]
        for parameter, ratios in pd.concat(found).groupby(level=0, sort=False):
            ml, reml = ratios["ML"], ratios["REML"]
            cells = map(cell, (ml - 1, reml - 1, reml - ml, ml**2 - 1, reml**2 - 1))
            effect = str(parameter).removeprefix("sd(").split(" |")[0]
            print(f"| {name} | {len(found)} of {count} | `{effect}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
