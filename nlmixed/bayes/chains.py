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
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array

_WINDOW_ENDS = (0.04, 0.1, 0.2, 0.4, 0.5, 0.8, 1.0)  # shares of the warm-up; the last window only tunes
_FORGOTTEN = 4  # the first one in so many of the warm-up's draws are not used to fit the flow
_DISPERSION = 2  # of the starts, in sds of the normal approximation
_SPREADS = (*_DISPERSION * 0.9 ** np.arange(40), 0)  # tried in turn, until a start has a density

# The blocks of coordinates that are proposed together. Smaller ones are accepted more often, but a sweep has more.
_FIRST_BLOCK = 8  # coordinates
_HIGH_ACCEPTANCE = 0.45  # from which fewer blocks save more work than they lose moves
_LOW_ACCEPTANCE = 0.25  # under which a chain sticks for too long
_DIRE_ACCEPTANCE = 0.08
_BLOCK_FACTOR = 1.5  # by which their number changes
_DIRE_BLOCK_FACTOR = 2.5

# The sweeps in one iteration. Their number aims at so many effective draws an iteration:
_WARM_UP_AIM = 0.3  # for about a thousand in all: a flow that is fitted to fewer is plainly worse
_DRAW_AIM = 0.5  # up to here the effective draws grow nearly in proportion to the sweeps
_MOST_GROWTH = 3  # from one window to the next, whose flow may well have mended what was slow
_LEAST_WINDOW = 100  # iterations, from which an effective size is worth acting on
_MOST_SWEEPS = (8, 30)  # for a large model and for a small one
_AFFORDABLE = 4000  # entries times sweeps, which sets the limit between those
_CALL_BACK = 2000  # entries that cost as much as a call of a user's correlation

_NANOSECONDS = 1e9  # in a second: the unit in which the threads are told the cost
_SEGMENT = 0.1  # seconds between chances to show progress and to stop
_LONGEST_SEGMENT = 10  # seconds that one is taken to last before any has been timed
_QUICKEST_SWEEP = 1e-7  # seconds, for a clock too coarse to see it


@dataclass
class Draws:
    x: Array  # (chains, draws, parameters)
    u: Array  # (chains, draws / every, effects): the spherical effects at every `every`-th draw
    every: int
    acceptance: float  # of the independent proposals for the parameters
    n_sweeps: int  # in one iteration
    is_interrupted: bool

    def effects(self, model: CompiledModel) -> Array:
        """b = L u, as (chains, draws that have it, effects). It is `model.effects` for all those draws at once."""
        theta = self.x[:, :: self.every, model.space.theta]
        b = np.empty_like(self.u)
        for level, span in enumerate(model.design.spans):
            strata = model.strata_at(level)
            for stratum in np.unique(strata):
                factors = np.tensordot(theta, model.space.basis[:, stratum, span, span], 1)
                places = model.rows.places[level][strata == stratum]
                b[..., places] = self.u[..., places] @ factors.swapaxes(-1, -2)
        return b


def _most_sweeps(compiled: CompiledModel) -> int:
    size = compiled.rows.n
    serial = compiled.correlation.serial
    if serial and not serial.structure._is_built_in():
        size += _CALL_BACK
    return int(np.clip(_AFFORDABLE // size, *_MOST_SWEEPS))


class Chains:
    def __init__(self, target: Target, n_chains: int, seed: int, tick: Callable[[int], object]) -> None:
        self.target = target
        self.tick = tick
        self.flow = Flow.normal(*target.approximate())
        self.d = len(self.flow.centre)
        self.n_blocks = math.ceil(self.d / _FIRST_BLOCK)
        self.n_sweeps = 1
        self.efficiency = math.inf  # effective draws a sweep, of the slowest coordinate, once it is known
        self.most_sweeps = _most_sweeps(target.compiled)
        self.seconds = math.inf  # that one sweep of all chains takes; it shares out the work, and changes no draw
        self.chains = [self._started(generator) for generator in np.random.default_rng(seed).spawn(n_chains)]

    def _started(self, generator: np.random.Generator) -> Chain:
        chain = Chain(self.target.point(), self.target.point(), self.d, generator)
        for spread in _SPREADS:
            if chain.use(self.flow, spread * generator.standard_normal(self.d), is_start=True):
                break
        return chain

    def _advance(self, work: Callable[[int, int, int], None], first: int, last: int, n_sweeps: int) -> int:
        """Calls work(chain, first, stop) for each chain, over as many rows as fit in a segment. Returns `stop`."""
        stop = min(last, first + max(1, int(_SEGMENT / (self.seconds * n_sweeps))))

        def some(first_chain: int, last_chain: int) -> None:
            for k in range(first_chain, last_chain):
                work(k, first, stop)

        sweeps = (stop - first) * n_sweeps
        began = time.perf_counter()
        threads.run(some, len(self.chains), _NANOSECONDS * min(self.seconds * sweeps, _LONGEST_SEGMENT))
        self.seconds = max((time.perf_counter() - began) / sweeps, _QUICKEST_SWEEP)
        return stop

    def _acceptance(self) -> float:
        """Since the last call."""
        accepted = sum(chain.n_accepted for chain in self.chains)
        proposed = sum(chain.n_proposed for chain in self.chains)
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
                before = done
                done = self._advance(work, before, end, self.n_sweeps)
                self.tick(done - before)
            self._tune(z[:, began:end])
            if end < n:
                self.n_sweeps = min(self._sweeps_for(_WARM_UP_AIM), _MOST_GROWTH * self.n_sweeps)
                self.flow = self.flow.fitted(z[:, end // _FORGOTTEN : end])
                for chain, e in zip(self.chains, self.flow.inverse(z[:, end - 1]), strict=True):
                    chain.use(self.flow, e)
        self.n_sweeps = self._sweeps_for(_DRAW_AIM)

    def _tune(self, z: Array) -> None:
        """Sets the number of blocks, and the efficiency, from one window's draws."""
        acceptance = self._acceptance()
        before = self.n_blocks
        if acceptance < _LOW_ACCEPTANCE:
            factor = _BLOCK_FACTOR if acceptance > _DIRE_ACCEPTANCE else _DIRE_BLOCK_FACTOR
            self.n_blocks = min(self.d, math.ceil(before * factor))
        elif acceptance > _HIGH_ACCEPTANCE:
            self.n_blocks = max(1, int(before / _BLOCK_FACTOR))
        if z.shape[1] >= _LEAST_WINDOW and self.n_blocks <= before:
            n_sweeps = z[..., 0].size * self.n_sweeps
            slowest = float(np.nan_to_num(effective_size(z)).min())
            self.efficiency = slowest / n_sweeps * math.sqrt(self.n_blocks / before)  # fewer blocks move less

    def _sweeps_for(self, aim: float) -> int:
        if self.efficiency * self.most_sweeps < aim:
            return self.most_sweeps
        return max(1, round(aim / self.efficiency))

    def draw(self, n: int, thin: int) -> Draws:
        compiled = self.target.compiled
        n_chains = len(self.chains)
        n_effects = self.target.effects.rows.n_effects
        every = min(n, max(1, math.ceil(n_chains * n * n_effects / limits.EFFECT_DRAWS)))
        x = np.empty((n_chains, n, compiled.space.size))
        u = np.empty((n_chains, math.ceil(n / every), n_effects))
        n_sweeps = self.n_sweeps * thin
        done = 0

        def work(k: int, first: int, last: int) -> None:
            self.chains[k].draw(self.n_blocks, n_sweeps, x[k], u[k], every, first, last)

        try:
            while done < n:
                before = done
                done = self._advance(work, before, n, n_sweeps)
                self.tick((done - before) * thin)
        except KeyboardInterrupt:
            if not done:
                raise
            x = x[:, :done].copy()
            u = u[:, : math.ceil(done / every)].copy()
        if compiled.space.skew:
            fold = self.target.effects.fold
            u = np.array([list(map(fold, points[::every], parts)) for points, parts in zip(x, u, strict=True)])
        return Draws(x, u, every, self._acceptance(), self.n_sweeps, done < n)
