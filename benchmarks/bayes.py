"""The smallest effective sample size per second: on theophylline beside JAGS, and with t tails and serial correlation.

On theophylline both run four chains on one thread, with the same priors, and one estimator measures both sets of
draws. JAGS needs R with rjags. Each time includes building the model and the warm-up.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from markup import duration, figure, table

import nlmixed as nm
from nlmixed.bayes.convergence import bulk_size

CHAINS = 4
WARMUP = 1000
DRAWS = 5000
PRIORS = {"lKe": "normal(-2, 1)", "lKa": "normal(0, 1)", "lCl": "normal(-3, 1)"}
PRIORS |= {"sd(Subject)": "half_t(3, 1)", "var(Residual)": "inverse_gamma(2, 1)"}

# The centred form, in which JAGS has conjugate steps for lKa, lCl and the precision.
JAGS = """
suppressPackageStartupMessages(library(rjags))
arguments <- commandArgs(TRUE); sizes <- as.integer(arguments[-1])
code <- "model {
  for (j in 1:132) {
    conc[j] ~ dnorm(Dose[j] * size[id[j]] * (exp(-ke * Time[j]) - exp(-ka[id[j]] * Time[j])), precision)
  }
  for (i in 1:12) {
    a[i] ~ dnorm(lKa, pow(sd_lKa, -2)); c[i] ~ dnorm(lCl, pow(sd_lCl, -2))
    ka[i] <- exp(a[i]); size[i] <- ke * ka[i] / exp(c[i]) / (ka[i] - ke)
  }
  ke <- exp(lKe); lKe ~ dnorm(-2, 1); lKa ~ dnorm(0, 1); lCl ~ dnorm(-3, 1)
  sd_lKa ~ dt(0, 1, 3) T(0,); sd_lCl ~ dt(0, 1, 3) T(0,); precision ~ dgamma(2, 1); sigma <- pow(precision, -0.5)
}"
data <- with(Theoph, list(conc = conc, Dose = Dose, Time = Time, id = as.integer(Subject)))
inits <- lapply(seq_len(sizes[1]), function(k) {
  list(lKe = -2.5, lKa = 0.5, lCl = -3.2, sd_lKa = 0.6, sd_lCl = 0.2,
       .RNG.name = "base::Mersenne-Twister", .RNG.seed = k)
})
watched <- c("lKe", "lKa", "lCl", "sd_lKa", "sd_lCl", "sigma")
used <- system.time({
  model <- jags.model(textConnection(code), data, inits, sizes[1], n.adapt = sizes[2], quiet = TRUE)
  draws <- coda.samples(model, watched, sizes[3], progress.bar = "none")
})
write.table(as.matrix(draws)[, watched], arguments[1], row.names = FALSE, col.names = FALSE)
cat(used[["elapsed"]])
"""


def with_nlmixed():
    data = nm.datasets.load("Theoph")
    begin = time.perf_counter()
    model = nm.nlme("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", data, random="pdDiag(lKa + lCl ~ 1)", groups="Subject")
    posterior = model.sample(DRAWS, WARMUP, CHAINS, PRIORS, seed=1, n_threads=1)
    return posterior.draws.to_numpy(), time.perf_counter() - begin


def simulated_trial(n=46, phi=0.6, df=8):
    """Viral load and CD4 count at eight irregular visits. A subject's effects and errors share one t weight."""
    rng = np.random.default_rng(1)
    week = np.array([0, 2, 7, 10, 14, 28, 56, 84]) / 7 + rng.integers(0, 2, (n, 8)) / 7
    spread = rng.gamma(df / 2, 2 / df, (n, 1)) ** -0.5
    b1, b4 = (spread * rng.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 6]], n) + [11.5, 17]).T[:, :, None]
    errors = rng.multivariate_normal([0, 0], [[0.4, -0.2], [-0.2, 5]], week.shape)
    links = phi ** np.diff(week)[..., None]
    for k in range(1, week.shape[1]):
        errors[:, k] = links[:, k - 1] * errors[:, k - 1] + (1 - links[:, k - 1] ** 2) ** 0.5 * errors[:, k]
    rna0 = rng.normal(5, 0.6, (n, 1))
    columns = {"id": np.arange(n)[:, None], "week": week, "rna0": rna0}
    columns["y1"] = np.log10(np.exp(b1 - 2 * week) + np.exp(1.3 * rna0)) + spread * errors[..., 0]
    # The count rises from half its plateau. A smaller rise leaves b5 and b6 on a long ridge, which is another test.
    columns["y2"] = b4 / (1 + np.exp(-week / 1.5)) + spread * errors[..., 1]
    return pd.DataFrame({name: np.broadcast_to(values, week.shape).ravel() for name, values in columns.items()})


def with_tails_and_correlation():
    """The model of ACTG 315 in tests/bayes/test_sampler.py, with the default priors and lengths."""
    data = simulated_trial()
    curves = ["y1 ~ log10(exp(b1 + b2 * week) + exp(b3 * rna0))", "y2 ~ b4 / (1 + exp((b5 - week) / b6))"]
    start = {"b1": 12, "b2": -3, "b3": 1, "b4": 17, "b5": -2, "b6": 1}
    begin = time.perf_counter()
    model = nm.nlme(curves, data, random="b1 + b4 ~ 1 | id", correlation="AR1", time="week", dist="t", start=start)
    posterior = model.sample(chains=CHAINS, seed=1, n_threads=1)
    return posterior.draws.to_numpy(), time.perf_counter() - begin


def has_jags():
    check = ["Rscript", "-e", "library(rjags)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def with_jags():
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "theoph.R")
        output = Path(folder, "draws.txt")
        script.write_text(JAGS)
        command = ["Rscript", script, output, *map(str, (CHAINS, WARMUP, DRAWS))]
        seconds = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return np.loadtxt(output), float(seconds)


def least_effective_size(draws):
    return bulk_size(draws.reshape(CHAINS, -1, draws.shape[1])).min()


def compare():
    runs = {"theophylline, by nlmixed": with_nlmixed()}
    if has_jags():
        runs["theophylline, by JAGS"] = with_jags()
        ours, theirs = (draws for draws, _ in runs.values())
        gap = np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / ours.std(axis=0)).max()
        agreement = f"The two samplers' posterior means differ by at most {gap:.2f} posterior standard deviations."
    else:
        agreement = "JAGS is skipped: Rscript with the rjags package was not found."
    runs["two outcomes with t tails and AR1, by nlmixed"] = with_tails_and_correlation()
    rows = []
    for name, (draws, seconds) in runs.items():
        size = least_effective_size(draws)
        rows.append([name, duration(seconds), figure(size), figure(size / seconds)])
    return table(("posterior", "time", "effective draws", "effective draws a second"), rows) + "\n\n" + agreement
