"""Seeded mutations of formulas and of saved files, tried in a process whose time and memory are capped.

    python tests/mutations.py formulas 0 5000    tries the cases with the seeds 0 to 4,999, and prints each fault

Every case must succeed, or raise one of the package's own errors. Any other error or warning is a fault, and so is a
case that runs out of time or memory.
"""

import faulthandler
import functools
import io
import json
import os
import random
import re
import signal
import subprocess
import sys
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm

CPU_SECONDS = 10  # for one case, which takes about a hundredth of a second
EXTRA_MEMORY = 2**30  # bytes, beyond what the imports took
FITTED_SHARE = 0.3  # of the models; the others are only built
needs_caps = pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory are those of Linux")
OWN_WARNINGS = (nm.DataWarning, nm.ConvergenceWarning, nm.SeparationWarning)


@functools.cache
def frame():
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(48), 4)
    level = 5 + rng.normal(size=12)[subject]
    columns = {
        "id": subject,
        "site": np.array(["north", "south", "west"])[subject % 3],
        "arm": pd.Categorical.from_codes(subject % 2, ["A", "B"]),
        "t": visit + 1.0,
        "x": rng.uniform(1, 2, 48),
        "dose": np.where(visit == 0, 10.0, 0),
        "y": level * np.exp(-0.3 * visit) + rng.uniform(0, 0.5, 48),
        "z": rng.normal(size=48) + level,
        "k": rng.poisson(level),
        "day": pd.date_range("2020-01-01", periods=48, tz="UTC"),
    }
    return pd.DataFrame(columns)


CURVE = {"random": "a ~ 1 | id", "start": {"a": 6, "b": 0.3}}
MODELS = [
    ("lme", {"formula": "y ~ arm * t + poly(x, 2) + (1 | site/id)", "subset": 't < 9 & site %in% c("north", "west")'}),
    ("lme", {"formula": "log(y) ~ ns(t, df = 2) + C(site, Sum) + I(x^2) + (1 | id) + (1 | t)"}),
    ("lme", {"formula": 'y ~ bs(x, df = 4) + relevel(arm, "B") + scale(t) + (t || id)', "dist": "t(4)"}),
    ("lme", {"formula": "y ~ t", "random": "pdBlocked(list(~ 1, pdIdent(~ 0 + x)))", "groups": "id"}),
    ("lme", {"formula": "y ~ t", "random": "list(site = ~ 1, id = pdSymm(diag(2), form = ~ t))"}),
    ("lme", {"formula": "censored(y, left = 2) ~ (t + x + arm)^2 + (1 | id)"}),
    ("lme", {"formula": ["y ~ t", "z ~ x"], "random": "~ 1 | id", "correlation": "corCAR1(0.5, form = ~ t | id)"}),
    ("gls", {"formula": "y ~ arm * factor(t, levels = c(1, 2, 3, 4)) + csh(t | arm / id)"}),
    ("gls", {"formula": "y ~ t", "correlation": "corARMA(c(0.2, 0.1), form = ~ t | id, p = 1, q = 1)"}),
    ("gls", {"formula": "y ~ t", "weights": "varComb(varPower(fixed = 0.5), varIdent(c(B = 2), form = ~ 1 | arm))"}),
    ("gls", {"formula": "y ~ t", "correlation": 'corExp(form = ~ t + x | id, nugget = TRUE, metric = "maximum")'}),
    ("glmm", {"formula": "k ~ arm + offset(log(t)) + (1 | id)", "family": "nbinom2", "dispformula": "~ arm"}),
    ("glmm", {"formula": "cbind(k, 20 - k) ~ x + (1 | id)", "family": 'binomial(link = "probit")'}),
    ("glmm", {"formula": "Surv(y, k > 3) ~ x + (1 | id)", "family": "weibull"}),
    ("nlme", {"formula": "y ~ a * exp(-b * t)", "fixed": "list(a ~ arm, b ~ 1)", **CURVE}),
    ("nlme", {"formula": 'y ~ ifelse(arm == "A", a, pmax(a, 1)) / u', "define": {"u": "(1 + t)^b"}, **CURVE}),
    ("nlme", {"formula": "y ~ SSasymp(t, Asym, R0, lrc)", "random": "pdDiag(R0 ~ 1)", "groups": "~ id"}),
    ("nlme", {"formula": "y ~ a + ns(t - b, df = 2) %*% c(s1, s2)", "fixed": "a + b + s1 + s2 ~ 1", **CURVE}),
    ("nlme", {"formula": "y[t > 1] ~ bolus1(id, t, dose, 10 / a, b)", **CURVE}),
    ("nlme", {"formula": "y ~ loglik(dnorm(y, a - b * t, 1, log = TRUE))", **CURVE}),
    ("nlme", {"formula": "y ~ m", "ode": {"m": "-b * m"}, "initial": {"m": "a"}, "time": "t", **CURVE}),
    ("lme", {"formula": "y ~ t + (1 | id)", "dist": "skew-t(5)"}),
]


def build(kind, options):
    options = dict(options)
    return getattr(nm, kind)(options.pop("formula"), frame(), **options)


# Formulas

QUESTIONS = [
    (lambda fit, text: fit.t_test(text), "arm[T.B] = 2 * t, x - t = 1"),
    (lambda fit, text: fit.delta_method(text), "sd(Intercept | id)^2 / (sigma^2 + exp(t))"),
    (lambda fit, text: fit.emmeans(text), "~ arm | site"),
    (lambda fit, text: fit.emtrends("arm", text), "log(x)"),
    (lambda fit, text: fit.model.update(text), ". ~ . - x + arm:t"),
    (lambda fit, text: fit.add1(text), "~ . + arm:t"),
    (lambda fit, text: fit.model.sample(chains=1, draws=5, warmup=5, seed=0, priors={"t": text}), "student_t(3, 0, 1)"),
]
TOKEN = re.compile(r"""[\w.]+\(?|"[^"]*"|%\S+?%|[<>=!]=|\|\||\S""")
OPERATORS = ["+", "-", "*", "/", ":", "^", "|", "||", "&", "<", "==", "%in%", "%%", "%/%", "%*%"]
FUNCTIONS = (
    "abs sqrt round floor gamma digamma qnorm tan exprel as.numeric is.na ordered interaction center rep matrix Q"
)
NUMBERS = ["0", "1", "2", "-1", "0.5", "30", "1000", "1e9", "1e18", "1e308", "1e999", "1e-320", "Inf", "NA", "NaN"]
ODDITIES = ["TRUE", "NULL", '""', "c()", "list()", "1:3", "1:1e9", ".", "day", "`", "'", "\\", "é", "²", "\0", "\n"]


@functools.cache
def plain_fit():
    return nm.lme("y ~ arm + site + t + x + (1 | id)", frame()).fit()


def places(node, path=()):
    """The path to each part of a nest of dicts and lists, with that part."""
    yield path, node
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from places(node[key], (*path, key))


def parent(node, path):
    for key in path[:-1]:
        node = node[key]
    return node


def role(token):
    if token[0].isdigit():
        return "number"
    if token[0].isalpha():
        return "call" if token.endswith("(") else "name"
    return "operator" if token in OPERATORS else "other"


@functools.cache
def vocabulary():
    """The words of the models above, by their role."""
    texts = [part for _, options in MODELS for _, part in places(options) if isinstance(part, str)]
    tokens = sorted({token for text in texts for token in TOKEN.findall(text)})
    words = {role(token): [other for other in tokens if role(other) == role(token)] for token in tokens}
    return words | {
        "number": NUMBERS,
        "name": [*frame(), *frame(), "a", "b", "."],
        "call": words["call"] + [f"{name}(" for name in FUNCTIONS.split()],
        "operator": OPERATORS,
        "any": tokens + ODDITIES,
    }


def expression(rng, depth):
    """Text that has the right grammar, whatever it means."""
    words = vocabulary()
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(words[rng.choice(["name", "name", "number"])])
    parts = [expression(rng, depth - 1) for _ in range(rng.choice([1, 1, 1, 2, 3]))]
    if len(parts) == 2 and rng.random() < 0.7:
        return f"({parts[0]} {rng.choice(OPERATORS)} {parts[1]})"
    return f"{rng.choice(words['call'])}{', '.join(parts)})"


def mutated_text(text, rng):
    """Most changes keep to the grammar, so that they get past the parser."""
    words = vocabulary()
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        found = rng.choice(list(TOKEN.finditer(text)) or [TOKEN.match("x")])
        token = found[0]
        times = rng.choice([2, 3, 30, 90, 1500])
        choices = [rng.choice(words[role(token)]), rng.choice(words["any"]), rng.choice(["", f"{token} " * times])]
        if role(token) in ("name", "number"):
            operator = rng.choice("+++-**/:^")
            call = rng.choice(words["call"])
            choices += [choices[0], expression(rng, 2), f"{call}{token})", f"{token} {operator} {expression(rng, 2)}"]
            choices += [f"({token} {operator} {rng.choice(words['name'])})"] * 2
            choices += [rng.choice([call * times + token + ")" * times, f" {operator} ".join([token] * times)])]
        text = text[: found.start()] + rng.choice(choices) + text[found.end() :]
    return text


def formula_case(rng):
    """A description of the case, and a function that tries it."""
    if rng.random() < 0.2:
        ask, text = rng.choice(QUESTIONS)
        text = mutated_text(text, rng)
        return text, lambda: str(ask(plain_fit(), text))
    kind, options = rng.choice(MODELS)
    options = json.loads(json.dumps(options))
    path, text = rng.choice([(path, part) for path, part in places(options) if isinstance(part, str)])
    parent(options, path)[path[-1]] = mutated_text(text, rng)
    is_fitted = rng.random() < FITTED_SHARE

    def attempt():
        model = build(kind, options)
        str(model.fit(maxiter=3).summary() if is_fitted else model)

    return f"{kind} {options}", attempt


# Files

VALUES = [None, True, 0, -1, 3, 0.5, 10**9, 10**30, 1e308, "", "x", "y ~ (", [], [[]], [1, 2], {}, {"$": "array"}]
VALUES += [{"$": "float", "parts": ["nan"]}, {"$": "index", "names": [None], "range": [0, 10**9, 1]}]
SAVED_MODELS = (0, 1, 6, 7, 11, 14, 21)  # places in MODELS


@functools.cache
def saved_files():
    """The members of a file of each of several kinds."""
    results = [build(*MODELS[k]).fit() for k in SAVED_MODELS]
    results.append(plain_fit().model.sample(chains=2, draws=20, warmup=20, seed=0))
    files = []
    for result in results:
        file = io.BytesIO()
        result.save(file)
        with zipfile.ZipFile(file) as archive:
            files.append({name: archive.read(name) for name in archive.namelist()})
    return files


def mutate_document(members, rng):
    document = json.loads(members["content.json"])
    parts = list(places(document))[1:]
    depth = len(rng.choice(parts)[0]) if rng.random() < 0.5 else rng.randint(1, 4)
    path, part = rng.choice([(path, part) for path, part in parts if len(path) == depth])
    choices = [rng.choice(VALUES), rng.choice(VALUES), json.loads(json.dumps(rng.choice(parts)[1]))]
    if isinstance(part, str) and part.strip():
        choices.append(mutated_text(part, rng))
    if isinstance(part, list):
        choices += [part[1:], part * 2, part[::-1]]
    value = rng.choice(choices)
    if rng.random() < 0.15:
        del parent(document, path)[path[-1]]
        value = "deleted"
    else:
        parent(document, path)[path[-1]] = value
    members["content.json"] = json.dumps(document).encode()
    return f"{path}: {value}"


def mutate_array(members, rng):
    name = rng.choice([name for name in members if name.endswith(".npy")])
    array = np.load(io.BytesIO(members[name]))
    file = io.BytesIO()
    changes = {
        "shorter": lambda: np.save(file, array[1:]),
        "empty": lambda: np.save(file, array[:0]),
        "scalar": lambda: np.save(file, 1.0),
        "deeper": lambda: np.save(file, array[..., None]),
        "text": lambda: np.save(file, array.astype(str)),
        "objects": lambda: np.save(file, array.astype(object)),
        "filled": lambda: np.save(file, np.full(array.shape, rng.choice([0, -1, 2**40, np.nan, np.inf, 1e300]))),
        "cut": lambda: file.write(members[name][: rng.randrange(len(members[name]))]),
        "huge": lambda: np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        ),
    }
    change = rng.choice(list(changes))
    changes[change]()
    members[name] = file.getvalue()
    return f"{name}: {change}"


def use(content):
    """What loads must work."""
    result = nm.load(io.BytesIO(content))
    str(result.summary(criteria=False) if isinstance(result, nm.Posterior) else result.summary())
    result.tidy()
    result.glance()
    result.predict(frame())


def file_case(rng):
    number = rng.randrange(len(saved_files()))
    members = dict(saved_files()[number])
    mutate = rng.choice([mutate_document] * 6 + [mutate_array] * 3 + [None])
    description = mutate(members, rng) if mutate else "bytes"
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    content = bytearray(file.getvalue())
    for _ in range(0 if mutate else rng.randint(1, 4)):
        content[rng.randrange(len(content))] = rng.randrange(256)
    return f"file {number}, {description}", lambda: use(bytes(content))


# Running the cases

CASES = {"formulas": formula_case, "files": file_case}


class OutOfTime(BaseException):
    """Not an Exception, so that nothing in the package catches it."""


def raise_out_of_time(*_):
    raise OutOfTime


def cap_memory():
    import resource

    pages = int(Path("/proc/self/statm").read_text().split()[0])
    most = pages * resource.getpagesize() + EXTRA_MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (most, most))


def described(error):
    frames = [entry for entry in traceback.extract_tb(error.__traceback__) if "nlmixed/" in entry.filename]
    where = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    return f"{type(error).__name__} at {where}: {str(error)[:100]!r}"


def outcome(attempt):
    """The word "accepted" or "refused", or else the fault."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            attempt()
    except nm.ModelError as error:
        if isinstance(error.__cause__, MemoryError):
            return described(error.__cause__)
        verdict = "refused"
    except (Exception, OutOfTime) as error:
        return described(error)
    else:
        verdict = "accepted"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    for warning in caught:
        if not issubclass(warning.category, OWN_WARNINGS):
            return f"{warning.category.__name__} at {Path(warning.filename).name}:{warning.lineno}: {warning.message}"
    return verdict


def main(kind, first, count):
    faulthandler.enable()
    signal.signal(signal.SIGPROF, raise_out_of_time)
    warnings.simplefilter("ignore")
    plain_fit()
    cap_memory()
    tally = {"accepted": 0, "refused": 0}
    for seed in range(first, first + count):
        description, attempt = CASES[kind](random.Random(seed))
        verdict = outcome(attempt)
        if verdict in tally:
            tally[verdict] += 1
        else:
            print(f"{verdict} | seed {seed}: {description[:250]!r}", flush=True)
    print(json.dumps(tally))


def tried(kind, count):
    """The faults of so many cases, and the numbers that were accepted and refused."""
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    command = [sys.executable, __file__, kind, "0", str(count)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ | one_thread)
    assert run.returncode == 0, run.stderr
    *faults, tally = run.stdout.splitlines()
    return faults, json.loads(tally)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
