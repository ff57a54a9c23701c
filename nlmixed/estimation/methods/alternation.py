"""The alternation between linearising the model and fitting that linear model, damped and extrapolated."""

from __future__ import annotations

import math

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.checks import diagnosis, identifiability
from nlmixed.estimation.estimate import FIRST_ORDER, Settings
from nlmixed.estimation.linear import em, newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import penalised, shared_weight
from nlmixed.estimation.optimise.acceleration import Extrapolation
from nlmixed.estimation.optimise.chart import Chart
from nlmixed.estimation.optimise.trust_region import Minimum
from nlmixed.estimation.starts.start import Start

_SETBACK = 2.0  # a rise in the deviance under heavy tails, for which an extrapolation is taken back
_EM_CRAWLS = "EM slowed to a crawl, as it does near a boundary, so Newton's method took the last steps."
_EM_HELD = "EM has no step for a covariance matrix that is partly held, so Newton's method took its place."


class Alternation:
    def __init__(self, model: CompiledModel, settings: Settings, nesting: Nesting) -> None:
        self.model, self.settings, self.nesting, self.held = model, settings, nesting, settings.held
        equations = model.equations
        self.at_zero = settings.method in FIRST_ORDER or not model.space.q
        tails = model.spec.tails
        self.has_tails = settings.method == "ecm" and tails.is_shared and not tails.is_normal
        self.is_direct = equations.is_linear and not equations.frozen_levels and not self.has_tails
        self.profile = newton.can_profile(nesting, self.held)
        sizes = {k: v for k, v in self.held.items() if v and not model.space.names[k].startswith("cor(")}
        self.may_rescale = newton.can_profile(nesting, sizes)  # a held correlation or 0 survives a change of scale
        self.chart: Chart | None = None
        self.hessian: Array | None = None
        self.history: list[tuple[float, Array]] = []
        self.modes_converged = True
        self.entry_weights: Array | None = None
        self.mixture_deviance: float | None = None  # with heavy tails, at the last E step
        self.notes: list[str] = []

    def record(self, solution: Solution) -> None:
        self.history.append((-(self.mixture_deviance or solution.deviance) / 2, solution.best()))
        self.settings.tick()

    def linearise(self, x: Array, u: Array, precision: float) -> tuple[Solution, Array, float] | None:
        """The linear model's solution at x and the modes there, and any fall in the deviance from the tails."""
        model, b, fall, weights = self.model, None, 0.0, None
        if not self.at_zero and (model.equations.frozen_levels or model.equations.is_linear):
            b = model.effects(x, u)
        if not self.at_zero and not model.equations.is_linear or self.has_tails:
            modes = penalised.weighted_modes(model, x, u, model.fitted_columns(x, b), precision)
            if modes is None:
                return None
            u, b, self.modes_converged = modes.u, modes.b, bool(modes.converged.all())
            if self.has_tails:
                x, multiplier, fall = shared_weight.best_tails(model, x, modes.value, self.held, self.may_rescale)
                u, distances = u / multiplier, modes.value / multiplier**2
                weights = shared_weight.radial(model, x, distances)[1]
        linear_model = LinearModel.at(self.nesting, x, b)
        self.entry_weights = weights
        solution = (linear_model if weights is None else linear_model.weighted(weights)).solve(x, self.profile)
        if solution.deviance == math.inf:
            return None
        if weights is not None:
            log_det = solution.subject_terms()[0]
            self.mixture_deviance = float(shared_weight.subject_deviances(model, x, log_det, distances).sum())
        return solution, u, fall

    def settle(self, x: Array, u: Array, precision: float) -> tuple[Solution, Array, float] | None:
        """As `linearise`, but first moves the fixed effects by safe steps if they are far from their best."""
        found = self.linearise(x, u, precision)
        if found is None or self.model.equations.is_linear or self.has_tails or penalised.is_near(found[0]):
            return found
        solution = found[0]
        x = solution.best(move_fixed=False)
        x, u = penalised.descend(
            self.nesting, x, found[1] / solution.multiplier, solution.linear_model.fitted, self.at_zero, 30
        )
        return self.linearise(x, u, precision)

    def refit(self, solution: Solution, tol: float, is_last: bool) -> tuple[Minimum, newton.VarianceObjective]:
        """The linear model's best variance parameters."""
        settings = self.settings
        record = self.record if self.is_direct else lambda solution: None
        maxiter = settings.maxiter if self.is_direct else 100
        is_em = settings.method in ("em", "em-aitken")
        if any(block.own(self.held) for block in self.model.space.covariances):
            self.notes = [_EM_HELD] * is_em
        elif is_em:
            solution, crawls = em.iterate(solution, self.held, settings.method != "em", settings.maxiter, tol, record)
            self.chart, maxiter, self.notes = None, 100 * crawls, self.notes or [_EM_CRAWLS] * crawls
        elif settings.method == "ecm":
            solution, self.chart = em.iterate(solution, self.held, True, 3, tol, record)[0], None
        if self.chart is None:
            self.chart, self.hessian = newton.variance_chart(solution, self.held), None
        minimum, objective = newton.maximise(
            solution, self.chart.moved(solution.x), maxiter, tol, self.hessian, is_last, record
        )
        if not is_last and minimum.z @ minimum.z > 0.25:  # the axes no longer suit
            self.chart = None
        self.hessian = minimum.hessian
        return minimum, objective


def alternate(run: Alternation, start: Start) -> tuple[Minimum, newton.VarianceObjective, str]:
    model, settings, nesting = run.model, run.settings, run.nesting
    size, n_subjects = model.space.size, model.rows.grouping.n_subjects
    x, u = start.x, start.u
    run.history.append((math.nan, x))
    extrapolation, damping, change, stalls, lost = Extrapolation(4), 1.0, math.inf, 0, 0
    best: tuple[float, Solution] = (math.inf, start.solution)
    retreat: tuple[Array, Array] | None = None
    failure = diagnosis.stopped_short(settings.maxiter, settings.maxiter)
    unleapt: tuple[Array, Array] | None = None  # the plain step, where an extrapolation took its place
    last, deviance = start.solution, math.inf
    for _ in range(settings.maxiter):
        last.linear_model.shrink()
        found = run.settle(x, u, min(1e-2, max(0.03 * math.sqrt(change / n_subjects), 1e-7)))
        if found is None:  # not finite: go back halfway
            if retreat is None:
                raise diagnosis.not_finite(model, x, model.effects(x, u))
            x, u = (x + retreat[0]) / 2, (u + retreat[1]) / 2
            extrapolation.forget()
            continue
        if unleapt is not None and run.has_tails and (run.mixture_deviance or 0) > deviance + _SETBACK:
            (x, u), unleapt = unleapt, None
            extrapolation.forget()
            continue
        (solution, modes, fall), deviance, unleapt = found, run.mixture_deviance or 0, None
        retreat = solution.x, modes
        minimum, _ = run.refit(solution, max(settings.tol / 10, min(1e-3 * change, 0.01)), False)
        last = minimum.point
        is_near = penalised.is_near(last) or model.equations.is_linear or run.has_tails
        image = last.best(move_fixed=is_near), (last.descend().u if is_near else modes / last.multiplier)
        if run.entry_weights is not None and is_near:
            image = image[0], image[1] / np.sqrt(np.repeat(run.entry_weights, np.diff(model.rows.effect_start)))
        run.record(last)

        moved = image[1] - u
        rescaling = 2 * nesting.n_effective * math.log(last.multiplier) ** 2
        before, change = (
            change,
            fall + minimum.fall + last.offset + rescaling + float(np.einsum("i,i", moved, moved)) / n_subjects,
        )
        if change < settings.tol and before < 1e4 * settings.tol + 1e-4:
            failure = "" if minimum.converged else diagnosis.stopped_short(0, 1)
            best = (change, last)
            break
        stalls = 0 if change < 0.9 * best[0] else stalls + 1
        best = min(best, (change, last), key=lambda pair: pair[0])
        is_lost = (stalls > 2 or not is_near) and identifiability.has_run_off(last, start.solution)
        if (lost := lost + 1 if is_lost or not is_near and penalised.is_wild(last) else 0) > 3:
            failure = diagnosis.ran_off(last)
            break
        if stalls > 30:
            failure = diagnosis.NO_FIXED_POINT
            break
        if change > 2 * before or not np.array_equal(solution.x[nesting.free], x[nesting.free]):
            extrapolation.forget()
        if stalls and stalls % 6 == 0:
            damping /= 2
            extrapolation.forget()
        root = last.root[:-1, :-1] / last.multiplier
        scale = _typical_changes(last, run.held) / math.sqrt(n_subjects)

        def measure(step: Array, root: Array = root, scale: Array = scale) -> Array:
            return np.concatenate([root @ step[nesting.free], step[:size] / scale, step[size:] / math.sqrt(n_subjects)])

        if change > 0.05 * model.rows.n / 10 + 4 and damping == 1:  # too far out for a linear extrapolation
            x, u = image
            extrapolation.forget()
        else:
            point = np.concatenate([x, u])
            point[nesting.free] = solution.x[nesting.free]
            following = extrapolation.next(point, np.concatenate(image), measure, damping)
            x, u, unleapt = model.space.impose(following[:size], run.held), following[size:], image
    else:
        failure = diagnosis.NO_FIXED_POINT if stalls > 5 else failure
    run.chart = None if failure else run.chart
    minimum, objective = run.refit(best[1], settings.tol / 10, True)
    if not failure and not (minimum.converged and minimum.fall < 1e-4 and run.modes_converged):
        failure = diagnosis.stopped_short(0, 1) if run.modes_converged else diagnosis.MODES_NOT_FOUND
    return minimum, objective, failure


def _typical_changes(solution: Solution, held: dict[int, float]) -> Array:
    """A moderate change in each variance parameter. Infinite for the fixed effects, which have their own measure."""
    space, information = solution.model.space, solution.descend().information
    scale = np.ones(space.size)
    scale[: space.n_fixed] = math.inf
    own = np.einsum("sii->i", information) / len(information)
    reach = solution.multiplier / np.sqrt(np.where(own > 0, own, 1))
    scale[space.theta] = (np.abs(space.basis).max(axis=(1, 3), initial=0) * reach).max(axis=1, initial=0)
    return scale
