"""Small models of every kind, on data that NumPy alone simulates from them."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit
from sweep_responses import RESPONSES, TRIALS

import nlmixed as nm
from nlmixed import structures as st


class CorMatern(st.Correlation):
    parameters = [st.Parameter("range", start=1, lower=0)]

    def correlation(self, distance, scale):
        return (1 + distance / scale) * np.exp(-distance / scale)


class VarRoot(st.Variance):
    parameters = [st.Parameter("slope", start=0)]

    def sd(self, v, slope):
        return np.exp(slope * np.sqrt(v))


def opaque(value):
    """Cannot be traced, so it is differenced."""
    return np.exp(np.asarray(value, dtype=float))


ENV = {"opaque": opaque, "traced": lambda value: np.exp(value), "corMatern": CorMatern, "varRoot": VarRoot}

# The option, the correlation at the distance d > 0, and the true parameters.
CORRELATIONS = {
    "none": (None, lambda d: 0 * d, []),
    "corCompSymm": ("corCompSymm()", lambda d: 0.3 + 0 * d, [0.3]),
    "corSymm": ("corSymm(form = ~ t)", lambda d: 0.4**d, [0.4 ** (j - i) for i, j in combinations(range(6), 2)]),
    "corAR1": ("corAR1(form = ~ t)", lambda d: (-0.4) ** d, [-0.4]),
    "corARMA": ("corARMA(form = ~ t, q = 1)", lambda d: 0.4 * (d == 1), [0.5]),
    "corCAR1": ("corCAR1(form = ~ t)", lambda d: 0.4**d, [0.4]),
    "corDEC": ("corDEC(form = ~ t)", lambda d: 0.5 ** (d**1.5), [0.5, 1.5]),
    "nugget": ("corExp(form = ~ t, nugget = TRUE)", lambda d: 0.8 * np.exp(-d / 2), [2, 0.2]),
    "corGaus": ("corGaus(form = ~ t)", lambda d: np.exp(-((d / 1.2) ** 2)), [1.2]),
    "corLin": ("corLin(form = ~ t)", lambda d: np.maximum(1 - d / 1.6, 0), [1.6]),
    "corRatio": ("corRatio(form = ~ t)", lambda d: 1 / (1 + (d / 0.8) ** 2), [0.8]),
    "corSpher": ("corSpher(form = ~ t)", lambda d: (1 - 0.6 * d + 0.032 * d**3) * (d < 2.5), [2.5]),
    "own": ("corMatern(form = ~ t)", lambda d: (1 + 2 * d) * np.exp(-2 * d), [0.5]),
}
# The option, the multiple of sigma from the frame, the subject's mean and the population's, and the true parameters.
WEIGHTS = {
    "none": (None, lambda d, m, m0: 1, []),
    "varFixed": ("varFixed(~ t)", lambda d, m, m0: d.t**0.5, []),
    "varIdent": ("varIdent(form = ~ 1 | arm)", lambda d, m, m0: 1 + 0.5 * (d.arm == "B"), [1.5]),
    "varPower": ("varPower()", lambda d, m, m0: abs(m) ** 0.7, [0.7]),
    "level0": ("varPower(form = ~ fitted(., level = 0))", lambda d, m, m0: abs(m0) ** 0.7, [0.7]),
    "varExp": ("varExp(form = ~ s | arm)", lambda d, m, m0: np.exp(0.4 * d.s), [0.4, 0.4]),
    "varConstPower": ("varConstPower(form = ~ t, fixed = list(power = 1))", lambda d, m, m0: (2 + d.t) / 4, None),
    "varConstProp": ("varConstProp()", lambda d, m, m0: (0.5 + 0.25 * m**2) ** 0.5, None),
    "varComb": (
        "varComb(varIdent(form = ~ 1 | arm), varExp())",
        lambda d, m, m0: (1 + 0.5 * (d.arm == "B")) * np.exp(0.2 * m),
        [1.5, 0.2],
    ),
    "own": ("varRoot(form = ~ t)", lambda d, m, m0: np.exp(0.3 * d.t**0.5), [0.3]),
}
# The options, and the true parameters that they leave free.
TAILS = {
    "normal": ({}, []),
    "t": ({"dist": "t"}, [4]),
    "slash": ({"dist": "slash(2)"}, [2]),
    "contaminated": ({"dist": "contaminated"}, [0.2, 0.15]),
    "t/slash": ({"resid_dist": "t", "re_dist": "slash(2)"}, [4, 2]),
    "contaminated/": ({"resid_dist": "contaminated(0.2, 0.15)"}, [0.2, 0.15]),
    "/t": ({"re_dist": "t(4)"}, [4]),
    "skew-normal": ({"re_dist": "skew-normal"}, []),
    "skew-t": ({"dist": "skew-t(4)"}, [4]),
}


def _bolus(d, a, b):
    doses = [(d.t > at) * np.exp(-np.exp(b - a) * np.abs(d.t - at)) for at in (0, 3.5)]
    return 4 * sum(doses) / np.exp(a)


# The right side, its value, and the true a and b. All add c * x.
CURVES = {
    "linear": ("s + x", lambda d, a, b: a + b * d.s, 2.0, -0.4),
    "no fixed effects": ("0 + offset(2 + 0.3 * x)", lambda d, a, b: 2 + a + b * d.s, 0.0, 0.0),
    "nonlinear": ("exp(a + b * s) + c * x", lambda d, a, b: np.exp(a + b * d.s), 0.5, -0.4),
    "random only": ("exp(a + b * s) + c * x", lambda d, a, b: np.exp(a + b * d.s), 0.5, 0.0),
    "own function": ("traced(a + b * s) + c * x", lambda d, a, b: np.exp(a + b * d.s), 0.5, -0.4),
    "dosing": ("bolus1(id, t, dose, exp(a), exp(b)) + c * x", _bolus, 0.5, -0.5),
    "equation": ("A + c * x", lambda d, a, b: 4 * expit(a + b * d.t / 2.5), 0.5, -0.4),
    "events": ("A / exp(a) + c * x", _bolus, 0.5, -0.5),
}
EQUATIONS = {
    "equation": {"ode": {"A": "b / 2.5 * A * (1 - A / 4)"}, "initial": {"A": "4 / (1 + exp(-a))"}, "time": "t"},
    "events": {"ode": {"A": "-exp(b - a) * A"}, "events": {"amt": "dose"}, "time": "t"},
}
PATTERNS = ["pdSymm", "pdDiag", "pdIdent", "pdCompSymm", "pdBlocked"]
FACTORS = {
    "curve": list(CURVES),
    "random": ["none", "one", *PATTERNS, "by", "nested", "crossed", "zero"],
    "correlation": list(CORRELATIONS),
    "weights": list(WEIGHTS),
    "tails": list(TAILS),
    "family": list(RESPONSES),
    "outcomes": ["one", "two", "missing"],
    "hold": ["none", "fixed", "sd", "cor", "sigma"],
}
PLAIN = {factor: levels[0] for factor, levels in FACTORS.items()} | {"curve": "nonlinear", "random": "pdSymm"}
SD, COR, SIGMA = 0.25, 0.4, 0.12


def is_normal(case):
    return RESPONSES[case["family"]].draw is None


def has_likelihood(case):
    is_plain = case["correlation"] == case["weights"] == "none"
    return is_normal(case) or is_plain and case["family"] != "quasipoisson"


def is_defined(case):
    """Whether the levels make a model at all. Whether the package takes it is for the sweep to find."""
    curve, random, hold, family = (case[factor] for factor in ("curve", "random", "hold", "family"))
    tails = TAILS[case["tails"]][0]
    return not (
        (random == "none" and (curve == "random only" or hold == "sd" or "re_dist" in tails))
        or (case["tails"].startswith("skew") and random in ("none", "by", "zero"))
        or (random == "crossed" and (tails or curve in ("dosing", *EQUATIONS)))
        or (family == "written out" and _kind(curve))
        or (family in ("censored", "interval") and not _can_be_censored(case))
        or (family in ("censored", "interval") and random == "crossed" and case["correlation"] != "none")
        or (family == "ordinal" and curve != "linear")
        or (not RESPONSES[family].is_glm and not has_likelihood(case))
        or (curve == "random only" and (random == "one" or case["outcomes"] != "one"))
        or (curve == "no fixed effects" and hold == "fixed")
        or (curve in ("dosing", "events") and random == "nested")
        or (hold == "cor" and random not in ("pdSymm", "pdCompSymm", "by"))
        or (hold == "sigma" and (family not in ("gaussian", "Gamma") or WEIGHTS[case["weights"]][2] is None))
        or (case["correlation"] in ("corCompSymm", "corSymm") and random != "none" and "linear" in _kind(curve))
        or (not is_normal(case) and not tails.keys() <= {"re_dist"})
        or (tails and not has_likelihood(case))
        or (not is_normal(case) and case["weights"] not in ("none", "varFixed", "varIdent"))
        or (not is_normal(case) and case["correlation"] not in ("none", "corAR1", "nugget"))
    )


def _can_be_censored(case):
    """Where the censored rows' probability is a joint one, only normal tails and a shared t have it."""
    is_independent = case["correlation"] == "none" and case["outcomes"] == "one"
    return case["tails"] in ("normal", "t") or is_independent and TAILS[case["tails"]][0].keys() == {"re_dist"}


def _kind(curve):
    return ["linear"] if curve in ("linear", "no fixed effects") else []


def _weights(rng, text, n):
    if text.removeprefix("skew-").startswith("t"):
        return rng.gamma(2, 0.5, n)
    if text.startswith("slash"):
        return rng.beta(2, 1, n)
    return np.where(rng.random(n) < 0.2, 0.15, 1) if text.startswith("cont") else np.ones(n)


def simulate(case, seed):
    """The second random effect is b with one outcome, and the second outcome's intercept with two."""
    rng, random, is_pair = np.random.default_rng(seed), case["random"], case["outcomes"] != "one"
    n, inner = (16, 2) if random == "nested" else (30, 1)
    d = pd.MultiIndex.from_product([range(n), range(inner), range(1, 7)], names=["id", "visit", "t"])
    d = d.to_frame(index=False)
    d = d.assign(s=(d.t - 3.5) / 2.5, x=rng.random(len(d)), arm=np.where(d.id % 2, "B", "A"))
    tails = TAILS[case["tails"]][0]
    kappa = _weights(rng, tails.get("dist", tails.get("resid_dist", "")), n)
    tau = kappa if "dist" in tails else _weights(rng, tails.get("re_dist", ""), n)

    cor = COR * (random in ("pdSymm", "pdCompSymm", "by"))
    b = SD * rng.multivariate_normal([0, 0], [[1, cor], [cor, 1]], n)[d.id]
    if case["tails"].startswith("skew"):
        b[:, 0] = 0.5 * b[:, 0] + 1.4 * SD * (np.abs(rng.normal(size=n)) - np.sqrt(2 / np.pi))[d.id]
    b *= {"none": [0, 0], "one": [1, 0], "zero": [1, 0]}.get(random, [1, 1])
    b[:, 0] += SD * rng.normal(size=n * inner).repeat(6) * (random == "nested")
    if random == "crossed":
        d["item"] = rng.integers(15, size=len(d))
        b[:, 0] += SD * rng.normal(size=15)[d.item]
    b /= np.sqrt(tau[d.id])[:, None]
    _, curve, a, slope = CURVES[case["curve"]]
    mean = curve(d, a + b[:, 0], slope + b[:, 1] * (not is_pair)) + 0.3 * d.x
    population = curve(d, a, slope) + 0.3 * d.x

    distance = np.abs(np.subtract.outer(range(6), range(6)))
    root = np.linalg.cholesky(np.where(distance, CORRELATIONS[case["correlation"]][1](distance), 1))
    first, second = (rng.normal(size=(2, n * inner, 6)) @ root.T).reshape(2, -1) * SIGMA / np.sqrt(kappa[d.id])
    draw = RESPONSES[case["family"]].draw
    d["y"] = draw(rng, mean) if draw else mean + first * WEIGHTS[case["weights"]][1](d, mean, population)
    d["y2"] = 1 + b[:, 1] + 0.2 * d.s + (second if draw else 0.5 * first + 0.75**0.5 * second)
    d["low"] = d.y.quantile(0.25)
    if case["family"] == "interval":
        d["y"] = np.floor(8 * d.y) / 8
    if case["outcomes"] == "missing":
        d[["y", "y2"]] = d[["y", "y2"]].mask(rng.random((len(d), 2)) < 0.15)
    if case["curve"] in ("dosing", "events"):
        doses = [d[d.t == 1].assign(t=at, dose=4.0, y=np.nan, y2=np.nan) for at in (0, 3.5)]
        d = pd.concat([d, *doses], ignore_index=True)
    return d.sort_values(["id", "t"]) if case["curve"] == "events" else d.sample(frac=1, random_state=seed)


def _random_option(case, response):
    random, is_pair = case["random"], case["outcomes"] != "one"
    if _kind(case["curve"]):
        first, second = (f"{response} ~ 1", "y2 ~ 1") if is_pair else ("~ 1", "~ 0 + s")
        both = "~ 1" if is_pair else "~ s"
    else:
        first, second = "a ~ 1", "a2 ~ 1" if is_pair else "b ~ 1"
        both = "a + " + second
    if random in ("none", "nested"):
        return {} if random == "none" else {"random": {"id": f"pdDiag({both})", "visit": first}}
    if random == "crossed":
        return {"random": {"id": f"pdDiag({both})", "item": first}, "groups": "id + item"}
    special = {
        "one": first,
        "pdBlocked": f"pdBlocked(list({first}, {second}))",
        "by": f"pdSymm({both}, by = arm)",
        "zero": f"pdSymm({both})",
    }
    return {"random": special.get(random, f"{random}({both})")}


def build(case, seed):
    """The model, its true parameters with NaN for those that are not tracked, and the values to hold."""
    data, is_pair, is_linear = simulate(case, seed), case["outcomes"] != "one", _kind(case["curve"])
    text, _, a, b = CURVES[case["curve"]]
    response = RESPONSES[case["family"]]
    family = response.family
    if response.shift:
        text += f" + offset(0 * x - {response.shift})" if is_linear else f" - {response.shift}"
    if case["family"] == "written out":
        text = f"loglik(y * ({text}) - exp({text}) - lgamma(y + 1))"
    if case["tails"] == "normal" and case["random"] != "nested":  # the others take too long
        text = text.replace("traced", "opaque")
    formulas = [f"{response.left} ~ {text}", "y2 ~ s" if is_linear else "y2 ~ a2 + b2 * s"]
    fixed = {"a": a, "b": b, "c": 0.3} if case["curve"] != "no fixed effects" else {}
    fixed |= {"a2": 1.0, "b2": 0.2} if is_pair else {}
    if case["curve"] == "random only":
        del fixed["b"]

    name = TRIALS if response.left == TRIALS else "y"
    weights = WEIGHTS[case["weights"]][0]
    correlation = CORRELATIONS[case["correlation"]][0]
    if correlation and case["random"] == "crossed":
        correlation = correlation.replace("()", "(form = ~ t)").replace("~ t", "~ t | id")
    options = {"groups": None if case["random"] == "nested" else "id"} | _random_option(case, name)
    options |= TAILS[case["tails"]][0] | EQUATIONS.get(case["curve"], {})
    options |= {name: [value, None] if is_pair else value for name, value in response.options}
    options |= {
        "correlation": correlation,
        "weights": [weights, None] if weights and is_pair else weights,
        "family": [family, "gaussian"] if family and is_pair else family,
        "env": ENV,
    }
    if not is_linear:
        options |= {"fixed": " + ".join(fixed) + " ~ 1", "start": {k: 0.8 * v for k, v in fixed.items()}}
    kind = "glmm" if family else "lme" if "random" in options else "gls"
    kind = kind if is_linear else "nlme" if "random" in options else "gnls"
    options = {name: value for name, value in options.items() if value is not None}
    model = getattr(nm, kind)(formulas if is_pair else formulas[0], data, **options)

    names = pd.Index(model.param_names)
    truth = pd.Series(np.nan, names)
    if case["family"] != "ordinal":  # whose thresholds take the intercept's place
        truth[names[~names.str.contains(r"\b(?:zi|disp)\.")][: len(fixed)]] = list(fixed.values())
    is_effect, random = names.str.contains(" | ", regex=False), case["random"]
    truth[is_effect & names.str.startswith("sd(")] = {"zero": [SD, 0], "none": 0}.get(random, SD)
    truth[is_effect & names.str.startswith("cor(")] = np.nan if random in ("zero", "none") else COR
    truth[names.str.contains("dist.", regex=False)] = TAILS[case["tails"]][1]
    if case["tails"].startswith("skew"):
        truth[is_effect] = np.nan
    if is_normal(case):
        truth[names.str.match(r"cor[A-Z]")] = CORRELATIONS[case["correlation"]][2]
        if WEIGHTS[case["weights"]][2] is not None:
            truth[names.str.contains(r"var[A-Z]")] = WEIGHTS[case["weights"]][2]
            truth[~is_effect & names.str.startswith("sd(")] = SIGMA
        truth[~is_effect & names.str.startswith("cor(")] = 0.5
    elif case["correlation"] == case["weights"] == "none" and response.truth:
        truth[names.str.contains(r"theta|phi|^sd\((?:Residual|y)\)")] = response.truth
    held = {
        "none": [],
        "fixed": names[:1],
        "sd": names[is_effect][:1],
        "cor": names[is_effect & names.str.startswith("cor(")][:1],
        "sigma": names[~is_effect & names.str.startswith("sd(")][:1],
    }[case["hold"]]
    return model, truth, truth[held].fillna(0.2).to_dict()
