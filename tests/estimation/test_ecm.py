"""Wang's (2015) pseudo-data ECM against the paper's formulas in dense matrices, and the EM algorithms by themselves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense import covariance, same
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nlmixed as nm
from nlmixed.datasets import load
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.method import METHODS

TIMES = np.array([0, 0.5, 1, 2, 3.5, 5])
N = 14
CURVES = ["u ~ exp(a - k * t)", "v ~ c * t / (1 + t)"]
cut_short = pytest.mark.filterwarnings("ignore::nlmixed.ConvergenceWarning")


def two_outcomes(missing=()):
    rng = np.random.default_rng(3)
    a, c = (rng.multivariate_normal([1.5, 4], covariance([0.15, 0.5], [0.4]), N)).T[:, :, None]
    errors = rng.multivariate_normal(np.zeros(12), error_covariance([0.4, 0.5, -0.4, 0.3]), N)
    data = pd.DataFrame({"id": np.repeat(np.arange(N), 6), "t": np.tile(TIMES, N)})
    data["u"] = (np.exp(a - 0.4 * TIMES) + errors[:, :6]).ravel()
    data["v"] = (c * TIMES / (1 + TIMES) + errors[:, 6:]).ravel()
    data.loc[list(missing), "v"] = np.nan
    return data


def model_of(data, **options):
    start = {"a": 1.2, "k": 0.3, "c": 3.5}
    return nm.nlme(CURVES, data, random="a + c ~ 1 | id", correlation="corCAR1(form = ~ t)", start=start, **options)


def serial(phi):
    return phi ** np.abs(np.subtract.outer(TIMES, TIMES))


def error_covariance(values):
    return np.kron(covariance(values[:2], values[2:3]), serial(values[3]))


def pseudo_data(y, beta, b):
    """Equation 7 for one subject: the response, X and Z."""
    decay = np.exp(beta[0] + b[0] - beta[1] * TIMES)
    rise = TIMES / (1 + TIMES)
    x = np.block([[np.c_[decay, -TIMES * decay, 0 * rise]], [np.c_[0 * rise, 0 * rise, rise]]])
    z = x[:, [0, 2]]
    mean = np.r_[decay, (beta[2] + b[1]) * rise]
    seen = ~np.isnan(y)
    return (y - mean + x @ beta + z @ b)[seen], x[seen], z[seen], seen


def e_step(subjects, beta, d, r, df):
    """By subject: E[b], E[tau], Psi and Omega."""
    found = []
    for w, x, z, seen in subjects:
        own = r[np.ix_(seen, seen)]
        weighted = np.linalg.solve(z @ d @ z.T + own, w - x @ beta)
        tau = 1 if df is None else (df + len(w)) / (df + (w - x @ beta) @ weighted)
        b = d @ z.T @ weighted
        spread = np.linalg.inv(np.linalg.inv(d) + z.T @ np.linalg.solve(own, z))
        e = w - x @ beta - z @ b
        found.append((b, tau, tau * np.outer(b, b) + spread, tau * np.outer(e, e) + z @ spread @ z.T))
    return zip(*found, strict=True)


def cycle(responses, params, modes, df):
    beta, d, errors = params[:3], covariance(params[3:5], params[5:6]), params[6:10].copy()
    subjects = [pseudo_data(y, beta, b) for y, b in zip(responses, modes, strict=True)]

    def q_function(values, omegas):
        whole = error_covariance(values)
        blocks = [whole[np.ix_(seen, seen)] for *_, seen in subjects]
        pairs = zip(blocks, omegas, strict=True)
        return sum(np.linalg.slogdet(r)[1] + np.trace(np.linalg.solve(r, omega)) for r, omega in pairs)

    r = error_covariance(errors)
    means, taus, psis, _ = e_step(subjects, beta, d, r, df)
    sums = 0
    for (w, x, z, seen), b, tau in zip(subjects, means, taus, strict=True):
        sums = sums + tau * x.T @ np.linalg.solve(r[np.ix_(seen, seen)], np.c_[x, w - z @ b])
    beta = np.linalg.solve(sums[:, :3], sums[:, 3])
    d = np.mean(psis, axis=0)

    *_, omegas = e_step(subjects, beta, d, r, df)
    if np.isnan(responses).any():
        search = {"method": "SLSQP", "tol": 1e-13, "bounds": [(0.1, 2), (0.1, 2), (-0.9, 0.9)]}
        errors[:3] = optimize.minimize(lambda s: q_function([*s, errors[3]], omegas), errors[:3], **search).x
    else:
        blocks = np.sum(omegas, axis=0).reshape(2, 6, 2, 6)
        sigma = np.einsum("ts,jslt->jl", np.linalg.inv(serial(errors[3])), blocks) / (6 * N)
        errors[:2] = np.sqrt(sigma.diagonal())
        errors[2] = sigma[0, 1] / errors[:2].prod()

    *_, omegas = e_step(subjects, beta, d, error_covariance(errors), df)
    search = {"bounds": (0.01, 0.99), "options": {"xatol": 1e-9}}
    errors[3] = optimize.minimize_scalar(lambda phi: q_function([*errors[:3], phi], omegas), **search).x
    sd = np.sqrt(d.diagonal())
    return np.r_[beta, sd, d[0, 1] / sd.prod(), errors], np.array(means)


@cut_short
@pytest.mark.parametrize("missing, df", [((), None), ((3, 8, 9, 40), None), ((), 4)])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from SLSQP in older SciPy
def test_each_cycle_is_the_papers(missing, df, monkeypatch):
    monkeypatch.setattr("nlmixed.estimation.methods.ecm._FIRST_MODES", 1e-9)
    data = two_outcomes(missing)
    fit = model_of(data, dist="normal" if df is None else f"t({df})").fit("ecm", refine=False, maxiter=3)
    path = fit.history.to_numpy()[:, 1:11]
    responses = np.hstack([data[name].to_numpy().reshape(N, 6) for name in "uv"])
    d, r = covariance(path[0, 3:5], path[0, 5:6]), error_covariance(path[0, 6:])
    modes = np.zeros((N, 2))
    for _ in range(25):  # Gauss-Newton
        subjects = [pseudo_data(y, path[0, :3], b) for y, b in zip(responses, modes, strict=True)]
        modes = next(e_step(subjects, path[0, :3], d, r, None))
    params = path[0]
    for found in path[1:]:
        params, modes = cycle(responses, params, modes, df)
        assert_allclose(found, params, atol=2e-6)
    assert_allclose(fit.params[:10], params, atol=2e-6)
    assert (fit.n_iter, fit.converged) == (3, False)

    llf = 0
    for w, x, z, seen in (pseudo_data(y, params[:3], b) for y, b in zip(responses, modes, strict=True)):
        v = z @ covariance(params[3:5], params[5:6]) @ z.T + error_covariance(params[6:])[np.ix_(seen, seen)]
        llf += stats.multivariate_t(x @ params[:3], v, df or np.inf).logpdf(w)
    assert_allclose(fit.llf, llf, atol=1e-4)  # equation 9


@cut_short
def test_a_cycle_for_nested_groups():
    data = load("Oats")
    fit = nm.lme("yield ~ nitro", data, random="~ 1 | Block/Variety").fit("ecm", refine=False, maxiter=1)
    before, after = fit.history.to_numpy()[:, 1:]
    y, x = data["yield"].to_numpy(), np.c_[np.ones(72), data.nitro]
    z = np.hstack([np.unique(same(*labels), axis=1) for labels in ([data.Block], [data.Block, data.Variety])]) * 1.0

    def moments(beta, sds):
        spread = np.linalg.inv(np.diag(np.repeat(sds, [6, 18]) ** -2) + z.T @ z / before[4] ** 2)
        return spread @ z.T @ (y - x @ beta) / before[4] ** 2, spread

    b, spread = moments(before[:2], before[2:4])
    beta = np.linalg.lstsq(x, y - z @ b, rcond=None)[0]
    sds = np.sqrt([part.mean() for part in np.split(b**2 + spread.diagonal(), [6])])
    b, spread = moments(beta, sds)
    sigma = np.sqrt((np.sum((y - x @ beta - z @ b) ** 2) + np.trace(z @ spread @ z.T)) / 72)
    assert_allclose(after, [*beta, *sds, sigma], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"dist": "t(4)"}])
def test_alone_it_reaches_the_refined_fit(options):
    model = model_of(two_outcomes(), **options)
    alone, refined = model.fit("ecm", refine=False, tol=1e-4), model.fit("ecm")
    assert alone.converged and alone.n_iter > 2 * refined.n_iter
    assert_allclose((alone.params - refined.params)[:10] / refined.bse[:10], 0, atol=0.01)
    assert_allclose(alone.bse, refined.bse, rtol=0.01)
    assert "pseudo-data ECM (ecm, refine=False)" in str(alone.summary())
    assert refined._estimate.algorithm.startswith("pseudo-data ECM for")
    assert refined._estimate.algorithm.endswith("then Lindstrom-Bates with Newton-Raphson")


@pytest.mark.parametrize("options", [{"weights": "varIdent(form = ~ 1 | Sex)"}, {"dist": "t"}])
def test_it_never_descends_on_a_linear_model(options):
    model = nm.lme("distance ~ age", load("Orthodont"), random="~ 1 | Subject", **options)
    fit = model.fit("ecm", refine=False, tol=1e-5)
    assert fit.converged and np.diff(fit.history.llf).min() > -1e-9
    assert_allclose(fit.llf, model.fit(reml=False).llf, atol=1e-5)


@pytest.mark.parametrize("method", ["em", "em-aitken"])
def test_em_alone_is_em_where_that_needs_no_help(method):
    model = nm.lme("Reaction ~ Days + (Days | Subject)", load("sleepstudy").iloc[7:])
    alone, usual = model.fit(method, refine=False), model.fit(method)
    assert alone.converged and alone.n_iter == usual.n_iter
    assert_allclose(alone.params, model.fit().params, rtol=2e-3)
    assert_allclose(alone.bse, usual.bse, rtol=1e-4)
    assert "Newton" not in str(alone.summary()) + str(usual.summary())


@pytest.mark.parametrize("method", ["em", "ecm"])
def test_alone_it_does_not_claim_a_boundary_that_it_has_not_reached(method, tmp_path):
    model = nm.lme("conc ~ age", load("IGF"), random="~ age | Lot")
    with pytest.warns(nm.ConvergenceWarning, match="Leave out refine=False"):
        alone = model.fit(method, reml=False, refine=False, maxiter=150)
    refined = model.fit(method, reml=False)
    assert (alone.converged, alone.n_iter, alone.method) == (False, 150, method)
    assert alone.llf < refined.llf - 1e-3
    assert_allclose(alone.params, alone.history.iloc[-1, 1:])
    assert_allclose(alone.llf, model.loglike(alone.params))
    assert "Newton" not in str(alone.summary())
    refined.save(tmp_path / "fit.zip")
    assert "then Newton-Raphson" in nm.load(tmp_path / "fit.zip").summary()._repr_html_()


def test_a_failure_alone_is_not_finished_by_another_method(monkeypatch):
    monkeypatch.setitem(METHODS, "ecm", replace(METHODS["ecm"], maxiter=4))
    with pytest.warns(nm.ConvergenceWarning, match="EM alone"):
        fit = model_of(two_outcomes()).fit("ecm", refine=False)
    assert (fit.method, fit.n_iter, fit.converged) == ("ecm", 4, False)


@pytest.mark.parametrize("method", ["em", "em-aitken", "ecm"])
def test_a_partly_held_d_needs_newtons_method(method):
    model = nm.lme("Reaction ~ Days + (Days | Subject)", load("sleepstudy"))
    hold = {"sd(Days | Subject)": 5}
    with pytest.raises(UnsupportedError, match="partly held"):
        model.fit(method, refine=False, hold=hold)
    assert f"Newton-Raphson ({method})" in str(model.fit(method, hold=hold).summary())
