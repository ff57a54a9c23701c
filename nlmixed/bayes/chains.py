"""Runs the chains: dispersed starts, a warm-up that tunes them together, and the draws."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlmixed import limits
from nlmixed._kernels import threads
from nlmixed._kernels.chain import Chain
from nlmixed.bayes.convergence import effective_size
from nlmixed.bayes.flow import Flow
from nlmixed.bayes.target import Target
from nlmixed.core.space import Array

_WINDOW_ENDS = (0.04, 0.1, 0.2, 0.4, 0.8, 1.0)  # shares of the warm-up; the last window only tunes
_DISPERSION = 2  # of the starts, in sds of the normal approximation
_EFFICIENCY = 0.3  # effective draws a draw, which the number of sweeps in a draw aims at
_SEGMENT = 0.1  # seconds between chances to show progress and to stop


@dataclass
class Draws:
    x: Array  # (chains, draws, parameters)
    u: Array  # (chains, draws / every, effects): the spherical effects at every `every`-th draw
    every: int
    acceptance: float  # of the independent proposals for the parameters
    n_sweeps: int  # in one iteration
    is_interrupted: bool


class Chains:
    def __init__(self, target: Target, n_chains: int, seed: int, tick: Callable[[int], object]) -> None:
        self.target, self.tick = target, tick
        self.flow = Flow.normal(*target.approximate())
        self.d = len(self.flow.centre)
        self.n_blocks, self.n_sweeps = math.ceil(self.d / 8), 1
        compiled = target.compiled  # a small model can afford more sweeps, unless each calls a correlation function
        size = compiled.rows.n + 2000 * (compiled.correlation.where.stop > compiled.correlation.where.start)
        self.most_sweeps = int(np.clip(4000 // size, 8, 30))
        self.seconds = math.inf  # that one sweep of all chains takes; it shares out the work, and changes no draw
        self.chains = [self._started(generator) for generator in np.random.default_rng(seed).spawn(n_chains)]

    def _started(self, generator: np.random.Generator) -> Chain:
        chain = Chain(self.target.point(), self.target.point(), self.d, generator)
        for spread in (*_DISPERSION * 0.9 ** np.arange(40), 0):
            if chain.use(self.flow, spread * generator.standard_normal(self.d), is_start=True):
                break
        return chain

    def _advance(self, work: Callable[[int, int, int], None], first: int, last: int, n_sweeps: int) -> int:
        """Calls work(chain, first, stop) for each chain, over as many rows as fit in a segment. Returns `stop`."""
        stop = min(last, first + max(1, int(_SEGMENT / (self.seconds * n_sweeps))))

        def some(first_chain: int, last_chain: int) -> None:
            for k in range(first_chain, last_chain):
                work(k, first, stop)

        began, sweeps = time.perf_counter(), (stop - first) * n_sweeps
        threads.run(some, len(self.chains), 1e9 * min(self.seconds * sweeps, 10))
        self.seconds = max((time.perf_counter() - began) / sweeps, 1e-7)
        return stop

    def _acceptance(self) -> float:
        """Since the last call."""
        accepted, proposed = (
            sum(getattr(chain, name) for chain in self.chains) for name in ("n_accepted", "n_proposed")
        )
        for chain in self.chains:
            chain.n_accepted = chain.n_proposed = 0
        return accepted / max(proposed, 1)

    def warm_up(self, n: int) -> None:
        z = np.empty((len(self.chains), n, self.d))

        def work(k: int, first: int, last: int) -> None:
            self.chains[k].warm_up(self.n_blocks, self.n_sweeps, z[k, first:last])

        done = 0
        for end in sorted({round(share * n) for share in _WINDOW_ENDS} - {0}):
            began = done
            while done < end:
                done, before = self._advance(work, done, end, self.n_sweeps), done
                self.tick(done - before)
            self._tune(z[:, began:end])
            if end < n:
                self.flow = self.flow.fitted(z[:, end // 4 : end])
                for chain, e in zip(self.chains, self.flow.inverse(z[:, end - 1]), strict=True):
                    chain.use(self.flow, e)

    def _tune(self, z: Array) -> None:
        """Smaller blocks are accepted more often, but a sweep has more of them."""
        acceptance, before = self._acceptance(), self.n_blocks
        if acceptance < 0.25:
            self.n_blocks = min(self.d, math.ceil(before * (1.5 if acceptance > 0.08 else 2.5)))
        elif acceptance > 0.6:
            self.n_blocks = max(1, int(before / 1.5))
        if z.shape[1] >= 100 and self.n_blocks <= before:
            efficiency = np.nan_to_num(effective_size(z)).min() / z[..., 0].size / self.n_sweeps
            efficiency *= math.sqrt(self.n_blocks / before)
            self.n_sweeps = int(np.clip(round(_EFFICIENCY / max(efficiency, 1e-9)), 1, self.most_sweeps))

    def draw(self, n: int, thin: int) -> Draws:
        compiled, m = self.target.compiled, len(self.chains)
        every = min(n, max(1, math.ceil(m * n * compiled.rows.n_effects / limits.EFFECT_DRAWS)))
        x, u = np.empty((m, n, compiled.space.size)), np.empty((m, math.ceil(n / every), compiled.rows.n_effects))
        n_sweeps, done = self.n_sweeps * thin, 0

        def work(k: int, first: int, last: int) -> None:
            self.chains[k].draw(self.n_blocks, n_sweeps, x[k], u[k], every, first, last)

        try:
            while done < n:
                done, before = self._advance(work, done, n, n_sweeps), done
                self.tick((done - before) * thin)
        except KeyboardInterrupt:
            if not done:
                raise
            x, u = x[:, :done].copy(), u[:, : math.ceil(done / every)].copy()
        return Draws(x, u, every, self._acceptance(), self.n_sweeps, done < n)
