"""Fits every pair of features by every method that takes it, uses the fits, and prints whatever looks wrong.

python scripts/sweep            all cases
python scripts/sweep 0:20 57    some of them
python scripts/sweep units      the response in huge and tiny units
"""

import os
import sys
import time
import traceback
import warnings
from itertools import combinations

os.environ["MPLBACKEND"] = "Agg"
sys.path.append(os.path.join(os.path.dirname(__file__), "..", "..", "tests"))

import checks
import numpy as np
import sweep_cases as cases
import units

import nlmixed as nm
from nlmixed.errors import DataError, UnsupportedError

QUICK = ("newton", "em", "em-aitken", "lb", "ecm", "fo", "fo-gee", "sts", "gts", "mql", "pql", "laplace", "agq")
QUICK += ("ghk",)
COSTLY = ("mcem", "isem", "saem", "px-saem", "sample")
BIASED = ("fo", "fo-gee", "sts", "gts", "mql")


def pairwise(factors, is_allowed):
    """Cases that between them have every allowed pair of levels. Each grows greedily, a factor at a time."""
    rng, plain = np.random.default_rng(0), cases.PLAIN | {"method": COSTLY[0]}
    left = {
        frozenset([(f, a), (g, b)]): None for f, g in combinations(factors, 2) for a in factors[f] for b in factors[g]
    }
    while left:
        pair = list(left)[rng.integers(len(left))]
        case = plain | dict(pair)
        if not is_allowed(case):
            del left[pair]
            continue
        for factor in rng.permutation(sorted(set(factors) - set(dict(pair)))).tolist():
            others = [other for level in factors[factor] if is_allowed(other := case | {factor: level})]
            case = max(others, key=lambda other: len(left.keys() & _pairs(other)) + rng.random())
        for covered in _pairs(case):
            left.pop(covered, None)
        yield case


def _pairs(case):
    """A model with no likelihood is refused by most methods, so it counts only for the pairs that make it so."""
    pairs = combinations(case.items(), 2)
    if not cases.has_likelihood(case):
        pairs = [pair for pair in pairs if not cases.has_likelihood(cases.PLAIN | dict(pair))]
    return set(map(frozenset, pairs))


def attempt(label, action, *args, **options):
    began = time.process_time()
    try:
        return action(*args, **options)
    except UnsupportedError as error:
        if action is cases.build:
            print(f"  refused: {error}")
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        text = " ".join(str(error).split())[:260]
        print(f"  {label}: {type(error).__name__} at {os.path.basename(place.filename)}:{place.lineno}: {text}")
    finally:
        if (spent := time.process_time() - began) > 2:
            print(f"  {label} took {spent:.0f} s")


def fit_by(model, method, hold):
    if method == "sample":
        return model.sample(100, 100, 1, seed=1, hold=hold)
    options = {"seed": 1, "n_draws": 100} if method in COSTLY else {"n_points": 5} if method == "agq" else {}
    options |= {"n_iter": (40, 20), "n_chains": 4} if "saem" in method else {}
    try:
        return model.fit(method, False, hold=hold, n_threads=1, **options)
    except DataError:
        if method not in ("sts", "gts"):  # which refuse a subject that has too few rows left
            raise


def compare(fits, truth, hold):
    """Against the truth, and against the best integral among the fits."""
    best = next(
        (fits[name] for name in ("agq", "laplace", "ghk", "pql") if name in fits and fits[name].converged), None
    )
    for method, fit in fits.items():
        for name, value in hold.items():
            if abs(fit.params[name] - value) > 1e-8:
                print(f"  {method}: {name} is not held")
        if method != "sample" and not fit.converged:
            print(f"  {method} did not converge: {fit._estimate.failure}")
        elif best is not None and method not in BIASED:
            shift = ((fit.fe_params - best.fe_params) / best.bse_fe).abs().max()
            ratio = np.exp(np.log(fit.bse_fe / best.bse_fe).abs().max())
            gap = best.llf - fit.llf if method != "sample" else 0
            is_exact = method != "sample" and fit.likelihood == best.likelihood == "exact"
            is_same = is_exact or method in COSTLY and best.method == "agq"
            if is_same and abs(gap) > (1e-3 if is_exact else 0.3 + 4 * getattr(fit, "llf_error", 0)):
                print(f"  {method}: llf is {gap:.4f} under that of {best.method}")
            if shift > (0.3 if is_same and method != "sample" else 1.5) or ratio > (1.2 if is_exact else 1.6):
                print(f"  {method}: {shift:.2f} standard errors from {best.method}, which differ by {ratio:.2f}")
    if best is not None and np.isfinite(best.llf):
        low, high = best.conf_int(1e-4).to_numpy().T
        for name in truth.index[((truth < low - 1e-8) | (truth > high + 1e-8)) & (truth != 0)]:
            fall = best.llf - fit_by(best.model, best.method, hold | {name: truth[name]}).llf
            if not -0.01 < fall < 7.5:  # the likelihood ratio is the surer guide
                print(f"  {best.method}: {name} is {best.params[name]:.3g}, truly {truth[name]:.3g}: llf {fall:+.1f}")


def run(number, case):
    built = attempt("the model", cases.build, case, number)
    if built is None:
        return None
    model, truth, hold = built
    fits = {method: attempt(method, fit_by, model, method, hold) for method in (*QUICK, case["method"])}
    fits = {method: fit for method, fit in fits.items() if fit is not None}
    compare(fits, truth, hold)
    quick = [method for method in QUICK if method in fits]
    for k, method in enumerate([case["method"], *quick[number % max(len(quick), 1) :][:1]]):
        if method in fits:
            is_ml = method != "sample"
            steps, plots = (checks.STEPS, checks.PLOTS) if is_ml else (checks.POSTERIOR_STEPS, checks.POSTERIOR_PLOTS)
            for step in [*steps[k * (number % 2) :: 1 + k], *[plots[number // 2 % len(plots)]] * (k == number % 2)]:
                attempt(f"{method}, {step.__name__}", step, fits[method])


def run_units():
    for options in units.MODELS:
        print(f"units [{time.process_time():.0f} s] {options}")
        (_, plain), *others = units.models(options)
        for method in (*QUICK, *COSTLY):
            first = attempt(method, fit_by, plain, method, None)
            for unit, model in others if first is not None else ():
                fit = attempt(f"{method}, unit {unit:g}", fit_by, model, method, None)
                if fit is not None and (text := units.difference(fit, first, unit)):
                    print(f"  {method}, unit {unit:g}: {text}")


def main(arguments):
    sys.stdout.reconfigure(line_buffering=True)
    warnings.simplefilter("ignore", nm.ConvergenceWarning)
    warnings.simplefilter("error", RuntimeWarning)
    if arguments == ["units"]:
        return run_units()
    design = list(pairwise(cases.FACTORS | {"method": COSTLY}, cases.is_defined))
    spans = [
        slice(*map(int, text.split(":"))) if ":" in text else slice(int(text), int(text) + 1) for text in arguments
    ]
    for span in spans or [slice(None)]:
        for number in range(len(design))[span]:
            case = design[number]
            own = ", ".join(f"{factor}={level}" for factor, level in case.items() if cases.PLAIN.get(factor) != level)
            print(f"{number} of {len(design)} [{time.process_time():.0f} s] {own}")
            run(number, case)


if __name__ == "__main__":
    main(sys.argv[1:])
