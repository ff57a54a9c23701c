"""Small data sets, and the models that the cases start from. Simulated columns have the messages' own example names."""

import numpy as np
import pandas as pd
from remedy_tools import glmm, gls, lme, nlme

import nlmixed as nm

OATS, ORANGE, PIXEL, THEOPH = map(nm.datasets.load, ("Oats", "Orange", "Pixel", "Theoph"))


def _panel():
    rng = np.random.default_rng(3)
    subject, t = np.repeat(np.arange(20), 6), np.tile(np.arange(6), 20)
    x, n = rng.normal(size=120), rng.integers(5, 15, 120)
    a, b = rng.normal(size=(2, 20))[:, subject]
    shocks = rng.normal(size=(20, 6))
    serial = (shocks @ np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(6), range(6)))).T).ravel()
    hits = rng.binomial(n, 1 / (1 + np.exp(-0.5 * x - 0.7 * a)))
    return pd.DataFrame(
        {
            "id": subject,
            "t": t,
            "x": x,
            "n": n,
            "Sex": np.where(subject % 2, "Male", "Female"),
            "arm": np.array(["low", "mid", "top"])[subject % 3],
            "y": 5 + 1.5 * a + (1 + 0.7 * b) * x + 0.7 * serial,
            "z": 2 + b + 0.5 * x + rng.normal(size=120),
            "decay": (10 + a) * np.exp(-(0.4 + 0.06 * b) * t) + 0.2 * rng.normal(size=120),
            "count": rng.poisson(n * np.exp(-1 + 0.3 * x + 0.5 * a)),
            "hits": hits,
            "p": hits / n,
        }
    )


def _dosed():
    """Two boluses for each subject, with V near 10 and Cl near 2."""
    rng = np.random.default_rng(5)
    times = [0, 1, 3, 6, 11, 12, 13, 16, 22]
    data = pd.DataFrame({"ID": np.repeat(np.arange(8), 9), "TIME": np.tile(times, 8).astype(float)})
    is_dose, rate = data.TIME.isin([0, 12]), 0.2 * np.exp(0.3 * rng.normal(size=8))[data.ID]
    conc = 10 * (np.exp(-rate * data.TIME) + (data.TIME > 12) * np.exp(-rate * (data.TIME - 12)))
    return data.assign(AMT=100.0 * is_dose, DV=(conc + 0.15 * rng.normal(size=72)).mask(is_dose))


PANEL, DOSED = _panel(), _dosed()

LINE = gls("y ~ x", PANEL)
MIXED = lme("y ~ x", PANEL, random="~ 1 | id")
SLOPES = lme("y ~ x + (x | id)", PANEL)
BOTH = lme(["y ~ x", "z ~ x"], PANEL, random="~ 1 | id")
SERIAL = gls("y ~ x", PANEL, correlation="corAR1(form = ~ t | id)")
COUNTS = glmm("count ~ x + (1 | id)", PANEL, family="poisson")
QUASI = COUNTS.but(family="quasipoisson")
DECAY = nlme("decay ~ a * exp(-b * t)", PANEL, fixed="a + b ~ 1", random="a + b ~ 1 | id", start={"a": 10, "b": 0.4})
ORAL = nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", THEOPH, random="pdDiag(lKa + lCl ~ 1)", groups="Subject")
BOLUS = nlme(
    "DV ~ bolus1(ID, TIME, AMT, exp(lV), exp(lCl))", DOSED, random="lCl ~ 1 | ID", start={"lV": 2.3, "lCl": 0.7}
)


def edited(data, rows, **values):
    """A copy with other values in some rows."""
    return data.assign(**{name: data[name].mask(data.index.isin(rows), value) for name, value in values.items()})
