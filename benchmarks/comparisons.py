"""Our fits beside other packages' fits of the same models.

Each fit is timed once in a run, so no two tables can disagree. A pair is timed together, since a shared machine's speed
drifts from one minute to the next.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import crossed as crossed_cases
import families as family_cases
import matplotlib.pyplot as plt
import peers
import workloads
from markup import duration, figure, table
from peers import Timing, timed
from workloads import Case

# Peers stop at looser tolerances, so their log-likelihoods may differ by this much, and by this share.
LLF_SLACK = 0.05
RELATIVE_LLF_SLACK = 2e-6
ESTIMATES_ITS_LLF = {"gpboost"}  # by Monte Carlo
PYTHON_PEERS: dict[str, dict[str, Callable[[Case], Timing | str]]] = {
    "linear": {"mixedlm-rs": peers.in_mixedlm_rs},
    "absorption": {"pynlme": peers.in_pynlme},
    "InstEval": {"mixedlm": crossed_cases.in_mixedlm, "gpboost": crossed_cases.in_gpboost},
}
HEADLINES = {
    ("absorption", "nlme"): "nonlinear, 5,000 subjects",
    ("growth", "nlme"): "with serial correlation and a variance function, 1,000 subjects",
    ("counts", "lme4"): "Poisson with random slopes, 5,000 subjects",
    ("linear", "mixedlm-rs"): "linear, 20,000 subjects",
    ("InstEval", "lme4"): "crossed, 73,421 ratings of 1,128 lecturers by 2,972 students",
}


class Pair(NamedTuple):
    name: str
    peer: str
    ours: Timing
    theirs: Timing

    @property
    def ratio(self) -> float:
        return self.theirs.seconds / self.ours.seconds

    @property
    def gap(self) -> float:
        return self.ours.llf - self.theirs.llf

    @property
    def agrees(self) -> bool:
        return self.peer in ESTIMATES_ITS_LLF or abs(self.gap) <= LLF_SLACK + RELATIVE_LLF_SLACK * abs(self.ours.llf)


measured: list[Pair] = []


def beside_peers(cases: Iterable[Case]) -> list[Pair]:
    pairs = []
    for case in cases:
        ours = timed(case.run)
        others = {case.r_package: peers.in_r} | PYTHON_PEERS.get(case.name, {})
        for peer, time_in_peer in others.items():
            theirs = time_in_peer(case)
            if isinstance(theirs, str):
                print(f"{case.name} takes {duration(ours.seconds)}. {peer} is skipped: {theirs}", flush=True)
            else:
                pairs.append(Pair(case.name, peer, ours, theirs))
    measured.extend(pairs)
    return pairs


def as_table(pairs: list[Pair]) -> str:
    """A model with several peers has its name and our time in its first row alone."""
    rows = []
    for k, pair in enumerate(pairs):
        is_first = k == 0 or pairs[k - 1].name != pair.name
        ours = [pair.name, duration(pair.ours.seconds)] if is_first else ["", ""]
        rows.append([*ours, pair.peer, duration(pair.theirs.seconds), figure(pair.ratio), f"{pair.gap:+z.4f}"])
    return table(("model", "nlmixed", "peer", "its time", "times faster", "our log-likelihood less its"), rows)


def mean_ratio(pairs: list[Pair]) -> float:
    return statistics.geometric_mean(pair.ratio for pair in pairs)


def overall(pairs: list[Pair]) -> str:
    if not pairs:
        return ""
    least = min(pair.ratio for pair in pairs)
    return (
        f"Over {len(pairs)} models, nlmixed is **{mean_ratio(pairs):.1f} times faster than {pairs[0].peer}** on the "
        f"geometric mean, and {least:.1f} times at the least."
    )


@cache
def classic_pairs() -> list[Pair]:
    return beside_peers(workloads.classics())


def classic() -> str:
    return overall(classic_pairs())


def each_classic() -> str:
    return as_table(classic_pairs())


def draw_classics(path: Path) -> None:
    """Each model's two times on a log scale, where the length of the line between them is their ratio."""
    pairs = sorted(classic_pairs(), key=lambda pair: pair.ratio)
    names = [pair.name for pair in pairs]
    ours = [pair.ours.seconds for pair in pairs]
    theirs = [pair.theirs.seconds for pair in pairs]
    picture, axes = plt.subplots(figsize=(7, 8), layout="constrained")
    axes.hlines(names, ours, theirs, color="0.8", zorder=1)
    axes.scatter(ours, names, s=20, label="nlmixed")
    axes.scatter(theirs, names, s=20, marker="s", label="nlme")
    axes.set(xscale="log", xlabel="time to build and fit the model", ymargin=0.02)
    axes.xaxis.set_major_formatter(lambda seconds, _: duration(seconds))
    axes.tick_params(axis="y", labelsize=8, length=0)
    axes.legend(loc="lower right")
    picture.savefig(path, dpi=90)
    plt.close(picture)


def large() -> str:
    return as_table(beside_peers(make() for make in workloads.LARGE))


def crossed() -> str:
    return as_table(beside_peers(crossed_cases.public_cases()))


def families() -> str:
    pairs = beside_peers(family_cases.cases())
    return as_table(pairs) + "\n\n" + overall([pair for pair in pairs if pair.peer == "glmmTMB"])


def stochastic() -> str:
    """Beside a linearised fit of the same model, or of its nearest normal one."""
    viral = workloads.viral_load()
    linearised = timed(viral.run).seconds
    fits = [
        (f"`{method}`, viral load", partial(viral.run, method=method, seed=1), "our `lb`", linearised)
        for method in ("mcem", "isem")
    ]
    heavy = workloads.heavy_theophylline()
    for pair in classic_pairs():
        if pair.name == "theoph-diag":
            fits.append(("`saem`, t and slash", heavy.run, "nlme on theoph-diag", pair.theirs.seconds))
    rows = []
    for name, run, yardstick, its_seconds in fits:
        seconds = timed(run).seconds
        rows.append([name, duration(seconds), yardstick, duration(its_seconds), figure(seconds / its_seconds)])
    return table(("fit", "time", "beside", "its time", "times as long"), rows)


def headlines() -> str:
    """The README's table, from the pairs that have been measured."""
    classics = classic_pairs()
    rows = [[f"{len(classics)} classic examples, geometric mean", "nlme", f"{mean_ratio(classics):.1f}"]]
    ratios = {(pair.name, pair.peer): pair.ratio for pair in measured}
    for (name, peer), description in HEADLINES.items():
        if (name, peer) in ratios:
            rows.append([description, peer, figure(ratios[name, peer])])
    return table(("models", "beside", "times faster"), rows)
