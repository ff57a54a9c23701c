"""One simulated data set, fitted by one method."""

from __future__ import annotations

import time
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import nlmixed as nm
from validation.design import Array, Design
from validation.designs import DESIGNS

STOCHASTIC = ("mcem", "isem", "saem", "px-saem")
BANDS = ("population", "subject", "new response", "forecast")
N_DRAWS = 1024
BAND_SUBJECTS = 1000  # the subjects' bands cost more than a fit, and need only the first replicates


class Sample(NamedTuple):
    data: pd.DataFrame
    new: pd.DataFrame  # the held-out visit
    targets: dict[str, Array]  # what each band should hold there: (subjects, outcomes)


def simulate(name: str, number: int) -> Sample:
    """The data depend on the design's name and the replicate's number alone, so all methods see the same."""
    return sample_of(DESIGNS[name], np.random.default_rng([zlib.crc32(name.encode()), number]))


def sample_of(design: Design, rng: np.random.Generator) -> Sample:
    columns = design.columns(rng, design.n)
    (mean, y), (_, others) = design.subjects(rng, columns), design.subjects(rng, columns)
    centre = design.mean(np.zeros((design.n, len(design.effects))), columns)
    targets = dict(zip(BANDS, (values[:, -1] for values in (centre, mean, others, y)), strict=True))
    seen = y[:, :-1] if design.missing is None else np.where(design.missing(rng, y[:, :-1]), np.nan, y[:, :-1])
    columns = {key: np.broadcast_to(x, y.shape[:2]) for key, x in (columns | {"id": np.c_[: design.n]}).items()}
    data = {key: x[:, :-1].ravel() for key, x in columns.items()}
    data |= {outcome: seen[..., k].ravel() for k, outcome in enumerate(design.outcomes)}
    return Sample(pd.DataFrame(data), pd.DataFrame({key: x[:, -1] for key, x in columns.items()}), targets)


def fit(model: Any, method: str, seed: int) -> Any:
    if method == "bayes":
        return model.sample(1000, 500, chains=2, seed=seed, n_threads=1)
    return model.fit(method, n_threads=1, **({"seed": seed} if method in STOCHASTIC else {}))


def band_coverage(result: Any, sample: Sample, with_all: bool) -> dict[str, float]:
    """The share of the subjects and outcomes that each band holds."""
    population = result.get_prediction(sample.new, 0, n_draws=N_DRAWS)
    limits = [population.conf_int()]
    if with_all:
        limits.append(result.get_prediction(sample.new, n_draws=N_DRAWS).conf_int())
        limits.append(population.conf_int(obs=True))
        limits.append(result.forecast(sample.new, n_draws=N_DRAWS).conf_int(obs=True))
    shares = {}
    for (band, target), frame in zip(sample.targets.items(), limits, strict=False):
        ends = frame.to_numpy()
        shares[band] = float(np.mean((ends[:, ::2] <= target) & (target <= ends[:, 1::2])))
    return shares


def run(name: str, method: str, number: int) -> dict[str, Any]:
    """A record that JSON can hold. The time is that of building the model, fitting it and finding the intervals."""
    design, sample = DESIGNS[name], simulate(name, number)
    record: dict[str, Any] = {"number": number}
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        try:
            result = fit(design.model(sample.data), method, number)
        except nm.ModelError as error:
            return record | {"seconds": time.process_time() - began, "converged": False, "failure": str(error)}
    table = pd.concat([result.params, result.bse, result.conf_int()], axis=1).loc[list(design.truth)]
    record |= {"seconds": time.process_time() - began, "converged": bool(result.converged)}
    record |= dict(zip(("estimate", "se", "lower", "upper"), table.to_numpy().T.tolist(), strict=True))
    record["n_fixed"] = len(result.fe_params)
    if not result.converged:
        record["failure"] = result.notes[0]
    if design.has_bands and method not in STOCHASTIC and (result.converged or method == "bayes"):
        record["bands"] = band_coverage(result, sample, number * design.n < BAND_SUBJECTS)
    return record
