"""Past a limit, a request is refused before it takes the memory."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm
from nlmixed import limits
from nlmixed.errors import ModelError

N = 20_000
NAMES = [f"v{k}" for k in range(12)]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 14)), columns=["y", "x", *NAMES]).assign(
    t=np.arange(N),
    half=np.arange(N) // 10_000,
    fifth=np.arange(N) // 4_000,
    **{f"f{k}": np.arange(N) % k for k in (37, 99)},
)
CHAIN = {"u0": "A * x", **{f"u{k + 1}": f"u{k} + 1" for k in range(500)}}
REQUESTS = {
    "length": (nm.gls, "y ~ x" + " + x" * 6000, {}, "longer than"),
    "parentheses": (nm.gls, "y ~ " + "(" * 5000 + "x" + ")" * 5000, {}, "levels deep"),
    "signs": (nm.gnls, "y ~ " + "-" * 5000 + "A", {}, "levels deep"),
    "powers": (nm.gnls, "y ~ A" + "^x" * 5000, {}, "levels deep"),
    "products": (nm.gnls, "y ~ A" + "*x" * 5000, {}, "levels deep"),
    "definitions": (nm.gnls, "y ~ u500", {"define": CHAIN}, "levels deep"),
    "terms": (nm.gls, "y ~ " + " * ".join(NAMES), {}, "terms"),
    "terms crossed again": (nm.gls, f"y ~ (({' + '.join(NAMES[:10])})^10)^1000", {}, "terms"),
    "levels": (nm.gls, "y ~ factor(t)", {}, "20000 levels"),
    "columns": (nm.gls, "y ~ factor(f37) * factor(f99)", {}, "columns"),
    "knots": (nm.gls, "y ~ ns(x, knots = k)", {"env": {"k": np.linspace(-1, 1, 50_000)}}, "number of knots"),
    "degree": (nm.gls, "y ~ poly(x, 1e9)", {}, "degree"),
    "random effects": (nm.lme, "y ~ x + (factor(f99) | fifth)", {}, "random effects"),
    "variances": (nm.lme, "y ~ x + (factor(f37) | fifth)", {}, "variance parameters"),
    "correlations": (nm.gls, "y ~ x", {"correlation": "corSymm(form = ~ 1 | fifth)"}, "variance parameters"),
    "dense block": (nm.gls, "y ~ x", {"correlation": "corGaus(form = ~ t | half)"}, "dense block"),
    "dense blocks": (nm.gls, "y ~ x", {"correlation": "corGaus(form = ~ x | fifth)"}, "GB"),
}


def refuses_within(megabytes, message, call):
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_past_a_limit(name):
    build, formula, options, message = REQUESTS[name]
    assert refuses_within(30, message, lambda: build(formula, DATA, **options))


def test_a_design_with_too_many_cells():
    data = pd.DataFrame({"y": np.arange(1_100_000.0), "f": np.arange(1_100_000) % 950})
    assert refuses_within(100, "cells", lambda: nm.gls("y ~ factor(f)", data))


def test_too_many_quadrature_nodes():
    model = nm.lme("y ~ x + (v0 + v1 + v2 + v3 + v4 + v5 | f37)", DATA[:1000])
    assert refuses_within(30, "n_points", lambda: model.fit("agq", n_points=25))


def test_a_formula_just_inside_the_limits_fits():
    data = DATA[:30]
    slope = nm.gls("y ~ 0 + x", data).fit().fe_params["x"]
    for curve, factor in [("abs(" * 95 + "2" + ")" * 95 + " * A * x", 2), ("A * x" + " + A*x" * 1500, 1501)]:
        assert factor * nm.gnls(f"y ~ {curve}", data, start={"A": 1}).fit().fe_params["A"] == pytest.approx(slope)


def test_the_manual_states_each_limit():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = {name: int(value.replace(",", "")) for value, name in re.findall(r"\| ([\d,]+) \| `(\w+)` \|", page)}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}
