"""Each subject's marginal deviance by a rule that follows the mode and curvature, with its exact gradient.

With the curvature H = L' L at the mode, a rule's nodes e go to u = mode + L^-1 e, and

    deviance = log |H| - 2 log(sum of w exp(-value(u) / 2) / sum of w exp(-reference(e) / 2)) + the reference's own,

where w is a node's weight for integrating over e. The reference is the linearised model, whose integral is known,
so every rule is exact for it.
One node is Laplace's method, a Gauss-Hermite grid is adaptive quadrature, and random nodes are importance sampling.

Under separate heavy tails the effects' posterior has long ridges and often two modes, which no such rule follows. Given
the ratio of the two weights it has neither, so the rule is applied at each node of a grid of ratios (weight_grid.pxd).
"""
from libc.math cimport INFINITY, exp, fabs, isfinite, log, log1p, sqrt
from libc.stdint cimport uint64_t

from nlmixed._kernels.conditional cimport Density
from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, index, multiply, rescale
from nlmixed._kernels.draws cimport Draws, Places, Terms
from nlmixed._kernels.evaluator cimport MOST_DRAWS, Evaluator
from nlmixed._kernels.mixtures cimport NORMAL, Radial, Tails, is_normal, prepare, radial
from nlmixed._kernels.streams cimport Stream, gamma, normal, open_stream
from nlmixed._kernels.tree cimport (
    ancestor, tree_cholesky_adjoint, tree_solve, tree_solve_transposed,
)
from nlmixed._kernels.weight_grid cimport count_lines, has_steps, tails_at_node

cdef double ENVELOPE_DF = 4  # of the t distribution that random nodes come from
cdef double STEP = 1e-4  # of the differences, in posterior standard deviations or relative to a distance
cdef double NEGLIGIBLE = 26  # in deviance: a node of the weights' grid so far behind the best has a share of 2e-6
cdef double MINOR = 14  # and one so far behind has 1e-3, for which Laplace's method will do
cdef index MOST_STEPS = 2000  # along a line of that grid; a normal tail beside a very heavy one takes some hundreds
cdef index GRID_SHARE = 16  # each of its nodes gets 1 / this of the random draws, for about the error of them all at one
cdef index LEAST_DRAWS = 20
cdef double OUTLYING = 3  # a squared distance per dimension, past which the grid may have a second mode far out

cpdef enum:  # the columns of a subject's summary
    DEVIANCE
    ERROR  # the deviance's Monte Carlo standard error
    HAS_MODE
    EFFECTIVE_SHARE  # the effective number of nodes, 1 / the sum of their squared shares, over their number
    MOMENTS  # the posterior means of the errors' and the effects' weights, then of their distances
    N_COLUMNS = 8


cdef class Rule:
    """The product of a rule in one dimension. Or, with `states`, `count` random nodes in opposite pairs.

    `counts` and `widths` give each subject its own number of random nodes, and a multiplier of their spread.
    `grid` is where the grid of separate weights begins, in steps. With None there is no grid.
    """
    cdef const double[::1] nodes, log_weights, widths
    cdef const uint64_t[:, ::1] states
    cdef const index[::1] counts
    cdef readonly index count  # the most that any subject has
    cdef readonly bint has_grid
    cdef double grid

    def __init__(self, index count, nodes=None, log_weights=None, states=None, counts=None, widths=None, grid=None):
        self.count, self.nodes, self.log_weights, self.states = count, nodes, log_weights, states
        self.counts, self.widths = counts, widths
        self.has_grid, self.grid = grid is not None, grid or 0


cdef inline bint has_weight(const Tails* tails) noexcept nogil:
    # Whether the reference has one random weight. If not it is normal.
    return tails.is_shared and tails.errors.kind != NORMAL


cdef class Integrator(Draws):
    cdef Rule rule
    cdef Terms curvature  # the members of F1, then of F2
    cdef Evaluator curvature_evaluator
    cdef Stream stream
    cdef uint64_t state[4]
    cdef index count
    cdef double width
    cdef double moments[4]

    # By node.
    cdef double* log_weights
    cdef double* squares  # |e|^2
    cdef double* shares

    cdef double* nodes
    cdef double* points
    cdef double* by_mode  # the deviance's derivatives in the mode
    cdef double* by_precision  # and in the stored entries of L, then of H
    cdef double* work
    cdef double* rows
    cdef double* other_score
    # At a node of the weights' grid.
    cdef double last_log_ratio
    cdef double* node_mode
    cdef double* first_mode
    cdef double* node_score

    def __init__(self, Density density, Terms terms, Terms curvature, Places places, Rule rule):
        Draws.__init__(self, density, terms, places)
        cdef index size = self.layout.most_effects, q = self.q
        self.rule, self.curvature = rule, curvature
        self.log_weights = self.memory.take(3 * rule.count)
        self.squares, self.shares = self.log_weights + rule.count, self.log_weights + 2 * rule.count
        self.nodes, self.points = self.memory.take(size * MOST_DRAWS), self.memory.take(size * MOST_DRAWS)
        self.node_mode, self.first_mode = self.memory.take(size), self.memory.take(size)
        if places is not None:
            self.node_score = self.memory.take(places.size)
            self.curvature_evaluator = Evaluator(curvature.program, density.x)
            self.by_mode, self.by_precision = self.memory.take(size), self.memory.take(size * q)
            self.work, self.other_score = self.memory.take(4 * size + 4 * q * q), self.memory.take(places.size)
            self.rows = self.memory.take(self.layout.most_entries * (curvature.program.n_outputs + 5 * q))

    cdef void make_nodes(self, index first, index m) noexcept nogil:
        cdef index size = self.tree.size, d, e, rest, digit
        cdef double stretch, square
        for d in range(m):
            self.log_weights[first + d] = square = 0
            if self.count == 1:
                fill(self.nodes, size, 0)
            elif self.rule.states is None:
                rest = first + d
                for e in range(size):
                    digit, rest = rest % self.rule.nodes.shape[0], rest // self.rule.nodes.shape[0]
                    self.nodes[e * m + d] = self.rule.nodes[digit]
                    self.log_weights[first + d] += self.rule.log_weights[digit]
            else:
                stretch = 0 if d % 2 else self.width * sqrt(ENVELOPE_DF / 2 / gamma(&self.stream, ENVELOPE_DF / 2))
                for e in range(size):
                    self.nodes[e * m + d] = -self.nodes[e * m + d - 1] if d % 2 else stretch * normal(&self.stream)
            for e in range(size):
                square += self.nodes[e * m + d] * self.nodes[e * m + d]
            self.squares[first + d] = square
            if self.rule.states is not None:
                square /= self.width * self.width
                self.log_weights[first + d] = (ENVELOPE_DF + size) / 2 * (log1p(square / ENVELOPE_DF) - log1p(size / ENVELOPE_DF))

    cdef double sum_nodes(self, const double* mode, double* score) except -1 nogil:
        # The sum of the nodes' shares. Leaves the derivatives of -2 log of it, with the nodes' moves in `by_...`.
        cdef index size = self.tree.size, first = 0, m, d, e, a
        cdef double total = 0, share
        fill(self.moments, 4, 0)
        while first < self.count:
            m = min(<index> MOST_DRAWS, self.count - first)
            self.make_nodes(first, m)
            tree_solve(&self.tree, self.precision, self.nodes, m)
            for e in range(size):
                for d in range(m):
                    self.points[e * m + d] = mode[e] + self.nodes[e * m + d]
            self.evaluate(self.points, m)
            for d in range(m):
                share = exp(min(self.log_weights[first + d] - (self.values[d] - self.value) / 2, 500))
                self.shares[first + d], total = share, total + share
                if share:
                    self.moments[0] += share * self.radials[d].error_weight
                    self.moments[1] += share * self.radials[d].effect_weight
                    self.moments[2] += share * self.errors[d]
                    self.moments[3] += share * self.effects[d]
            if score:
                self.differentiate(self.points, m, self.shares + first, score)
                for e in range(size):
                    for d in range(m):
                        self.by_mode[e] += self.slopes_in_u[e * m + d]
                tree_solve_transposed(&self.tree, self.precision, self.slopes_in_u, m)
                for e in range(size):
                    for a in range(self.tree.depth[e] + 1):
                        self.by_precision[e * self.q + a] -= dot(
                            self.slopes_in_u + e * m, self.nodes + ancestor(&self.tree, e, a) * m, m
                        )
            first += m
        rescale(self.moments, 4, 1 / total)
        if score:
            rescale(score, self.places.size, 1 / total)
            rescale(self.by_mode, size, 1 / total)
            rescale(self.by_precision, size * self.q, 1 / total)
        return total

    cdef double reference_share(
        self, const Tails* tails, index node, double errors, double effects, Radial centre
    ) noexcept nogil:
        cdef double rise = self.squares[node]
        if has_weight(tails):
            rise = radial(tails, errors + rise / centre.error_weight, effects).value - centre.value
        return exp(self.log_weights[node] - rise / 2)

    cdef double correction(self, const Tails* tails, double errors, double effects, double* error) noexcept nogil:
        # The reference's deviance less the rule's estimate of it. With `error`, also the Monte Carlo error, from
        # the shares once they sum to 1.
        cdef Radial centre = radial(tails, errors, effects)
        cdef Tails marginal = tails[0]
        cdef double total = 0, gap, share = 0
        cdef index node
        for node in range(self.count):
            if node == 0 or self.squares[node] != self.squares[node - 1] or self.rule.states is None:
                share = self.reference_share(tails, node, errors, effects, centre)
            total += share
        if error and self.rule.states is not None:
            for node in range(0, self.count - 1, 2):
                share = self.reference_share(tails, node, errors, effects, centre) / total
                gap = self.shares[node] + self.shares[node + 1] - 2 * share
                error[0] += gap * gap
            error[0] = 2 * sqrt(error[0])
        if not has_weight(tails):
            return 2 * log(total)
        prepare(&marginal, self.n, 0)
        gap = radial(&marginal, errors, effects).value - centre.value
        return 2 * log(total) + gap - self.tree.size * log(centre.error_weight / tails.error_scale)

    cdef double through_weights(self, const Tails* tails, double errors, double effects, const double* on) noexcept nogil:
        # The part of the deviance that the distances at the mode give, with `on` its derivatives in H's two weights.
        cdef Radial at = radial(tails, errors, effects)
        cdef double total = on[0] * at.error_weight + on[1] * at.effect_weight
        return total + self.correction(tails, errors, effects, NULL) if has_weight(tails) else total

    cdef int pull_tails(self, const double* mode, const double* on, double* score) except -1 nogil:
        cdef double errors = self.error_distance, effects = self.effect_distance, nothing = 0
        cdef double h = STEP * (1 / self.tails.error_scale + errors), by_errors, by_effects
        cdef index k
        by_errors = self.through_weights(&self.tails, errors + h, effects, on)
        by_errors = (by_errors - self.through_weights(&self.tails, errors - h, effects, on)) / (2 * h)
        by_effects = by_errors * self.tails.effect_scale / self.tails.error_scale
        if not self.tails.is_shared:
            h = STEP * (1 + effects)
            by_effects = self.through_weights(&self.tails, errors, effects + h, on)
            by_effects = (by_effects - self.through_weights(&self.tails, errors, effects - h, on)) / (2 * h)
        for k in range(2 * self.places.tail_places.shape[0]):
            h = self.places.tail_step * (-2 if k % 2 else 2)
            score[self.places.tail_places[k // 2]] += self.through_weights(&self.moved_tails[k], errors, effects, on) / h
        self.evaluate(mode, 1)
        self.pull(mode, 1, &by_errors, &nothing, score)
        add_scaled(self.by_mode, 1, self.slopes_in_u, self.tree.size)
        add_scaled(self.by_mode, 2 * by_effects, mode, self.tree.size)
        return 0

    cdef int pull_curvature(self, const double* mode, double* score) except -1 nogil:
        # Passes `by_precision` on to x and the mode, through H = sum over leaves of factor' gram factor + weight I.
        cdef index q = self.q, n = self.n, size = self.tree.size, leaf, start, count, a, c, e, j
        cdef bint has_f1 = self.density.slots.f1 >= 0, has_f2 = self.density.slots.f2 >= 0
        cdef double* planes = self.rows
        cdef double* adjoints = planes + n * self.curvature.program.n_outputs
        cdef double* raw = adjoints + 2 * n * q
        cdef double* white = raw + n * q
        cdef double* pulled = white + n * q
        cdef double* path_adjoint = self.work
        cdef double* half = self.work + q * q
        cdef double* in_b = self.work + 2 * q * q
        cdef double* gram = self.work + 3 * q * q
        cdef double on_weights[2]
        cdef double weight = self.radial.error_weight
        on_weights[0] = on_weights[1] = 0
        for e in range(size):
            self.by_precision[e * q + self.tree.depth[e]] += 2 / self.precision[e * q + self.tree.depth[e]]
        tree_cholesky_adjoint(&self.tree, self.precision, self.by_precision)
        for e in range(size):
            on_weights[1] += self.by_precision[e * q + self.tree.depth[e]]
        self.curvature_evaluator.run(self.first_leaf, self.last_leaf, self.b, self.tree.first_effect, 1, planes, 1, n)
        fill(self.by_factor, q * q, 0)
        for leaf in range(self.first_leaf, self.last_leaf):
            start = self.layout.entry_start[leaf] - self.first_entry
            count = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
            for a in range(q):
                e = self.layout.path[leaf, a] - self.tree.first_effect
                for c in range(a + 1):
                    path_adjoint[a * q + c] = path_adjoint[c * q + a] = self.by_precision[e * q + c] * (2 if c == a else 1)
            multiply(half, q, q, q, self.factor, q, 1, path_adjoint, q, 1)
            multiply(in_b, q, q, q, half, q, 1, self.factor, 1, q)  # twice the derivative in the gram matrix
            fill(gram, q * q, 0)
            if has_f1:
                for j in range(count):
                    for a in range(q):
                        raw[j * q + a] = white[j * q + a] = planes[a * n + start + j]
                self.density.whitener.whiten(leaf, leaf + 1, white, q, q)
                multiply(gram, q, count, q, white, 1, q, white, q, 1)
                on_weights[0] += dot(gram, in_b, q * q) / 2
                rescale(gram, q * q, weight)
                multiply(pulled, count, q, q, white, q, 1, in_b, q, 1)
                rescale(pulled, count * q, weight)
                self.density.whitener.pull_back(leaf, leaf + 1, raw, white, pulled, q, score + self.places.correlation)
                for j in range(count):
                    for a in range(q):
                        adjoints[a * n + start + j] = pulled[j * q + a]
            for a in range(q if has_f2 else 0):
                fill(adjoints + (q + a) * n + start, count, 0)
                for c in range(q):
                    add_scaled(adjoints + (q + a) * n + start, in_b[a * q + c], planes + (q + c) * n + start, count)
                    gram[a * q + c] += dot(planes + (q + a) * n + start, planes + (q + c) * n + start, count)
            multiply(in_b, q, q, q, gram, q, 1, half, q, 1)
            add_scaled(self.by_factor, 1, in_b, q * q)
        self.chain_rule(self.curvature, planes, adjoints, mode, 1, score)
        add_scaled(self.by_mode, 1, self.slopes_in_u, size)
        if not is_normal(&self.tails):
            self.pull_tails(mode, on_weights, score)
        return 0

    cdef double pull_mode(self, const double* mode, double* score) except? -1 nogil:
        # The mode moves by -A^-1 d(gradient), for the value's true Hessian A. Conjugate gradients solve
        # A v = by_mode, in the coordinates e. One difference of the derivatives along a direction gives both A
        # times it and its part of the score. Returns what the deviance would change by if the mode were exact.
        cdef index size = self.tree.size, e, count
        cdef double* residual = self.by_mode
        cdef double* direction = self.work
        cdef double* step = self.work + size
        cdef double* product = self.work + 2 * size
        cdef double weights[2]
        cdef double left, before, h, length, change = 0
        tree_solve_transposed(&self.tree, self.precision, residual, 1)
        copy(direction, residual, size)
        left = dot(residual, residual, size)
        for count in range(min(size + 2, 40)):
            if left < 1e-15:
                break
            h = STEP / sqrt(dot(direction, direction, size))
            copy(step, direction, size)
            tree_solve(&self.tree, self.precision, step, 1)
            for e in range(size):
                self.points[2 * e], self.points[2 * e + 1] = mode[e] + h * step[e], mode[e] - h * step[e]
            self.evaluate(self.points, 2)
            if self.values[0] + self.values[1] == INFINITY:
                break
            weights[0], weights[1] = 0.5 / h, -0.5 / h
            fill(self.other_score, self.places.size, 0)
            self.differentiate(self.points, 2, weights, self.other_score)
            for e in range(size):
                product[e] = self.slopes_in_u[2 * e] + self.slopes_in_u[2 * e + 1]
            tree_solve_transposed(&self.tree, self.precision, product, 1)
            length = left / dot(direction, product, size)
            if not 0 < length < INFINITY:
                break
            add_scaled(score, -length, self.other_score, self.places.size)
            change -= 2 * length * dot(step, self.gradient, size)
            add_scaled(residual, -length, product, size)
            before, left = left, dot(residual, residual, size)
            rescale(direction, size, left / before)
            add_scaled(direction, 1, residual, size)
        return change

    cdef void choose_nodes(self, index subject, uint64_t stream) noexcept nogil:
        # Sets `count`, and opens the subject's stream of that number.
        cdef index e
        if self.rule.states is None:
            self.count = 1
            for e in range(self.tree.size):
                self.count *= self.rule.nodes.shape[0]
            return
        self.count = self.rule.count if self.rule.counts is None else self.rule.counts[subject]
        self.width = 1 if self.rule.widths is None else self.rule.widths[subject]
        for e in range(4):
            self.state[e] = self.rule.states[subject, e] * (2 * stream + 1)
        self.stream = open_stream(self.state)

    cdef int integrate(self, index subject, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        self.select(subject)
        if self.rule.has_grid:
            return self.over_grid(subject, mode, tolerance, summary, score)
        self.choose_nodes(subject, 0)
        return self.apply_rule(mode, tolerance, summary, score)

    cdef int over_grid(self, index subject, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        # Walks each line of the weights' grid outwards from its middle, until the nodes no longer count.
        # `summary` and `score` collect sums of shares, relative to the least deviance so far.
        cdef Tails own = self.tails
        cdef Tails own_moved[8]
        cdef double node[N_COLUMNS]
        cdef double least = INFINITY, total = 0, previous, middle, reach
        cdef index n_moved = 0 if self.places is None else 2 * self.places.tail_places.shape[0]
        cdef index size = self.tree.size, line, side, step, k
        cdef bint is_minor, is_rising
        for k in range(n_moved):
            own_moved[k] = self.moved_tails[k]
        fill(summary, N_COLUMNS, 0)
        summary[HAS_MODE] = self.find_mode(mode, tolerance, 200)
        reach = (self.error_distance + self.effect_distance) / (self.n + size)
        reach = 2 * log1p(reach) if reach > OUTLYING else 0  # in the log ratio
        for line in range(count_lines(&own) if self.value < INFINITY else 0):
            copy(self.node_mode, mode, size)
            middle = INFINITY
            for side in range(2 if has_steps(&own) else 1):
                previous, is_minor, self.last_log_ratio = middle, False, INFINITY
                for k in range(side, MOST_STEPS if has_steps(&own) else 1):
                    step = -k if side else k
                    self.move_to_node(&own, own_moved, n_moved, line, step + self.rule.grid)
                    self.choose_nodes(subject, 1 + line + 4 * (step + MOST_STEPS))
                    if is_minor:
                        self.count = 1
                    elif self.rule.states is not None and has_steps(&own):
                        self.count = min(self.count, max(2 * (self.count // (2 * GRID_SHARE)), LEAST_DRAWS))
                    if score:
                        fill(self.node_score, self.places.size, 0)
                    self.apply_rule(self.node_mode, tolerance, node, self.node_score if score else NULL)
                    if step == 0:
                        middle = node[DEVIANCE]
                        copy(self.first_mode, self.node_mode, size)
                    if node[DEVIANCE] == INFINITY:
                        break
                    total = self.add_node(node, least, total, summary, score)
                    least = min(least, node[DEVIANCE])
                    is_rising = node[DEVIANCE] > previous
                    is_minor = node[DEVIANCE] > least + (MINOR if is_rising else 2 * NEGLIGIBLE)
                    if is_rising and node[DEVIANCE] > least + NEGLIGIBLE and self.is_past(reach):
                        break
                    previous = node[DEVIANCE]
                copy(self.node_mode, self.first_mode, size)
        self.tails = own
        summary[DEVIANCE] = least - 2 * log(total) if total else INFINITY
        if total:
            summary[ERROR] = sqrt(summary[ERROR]) / total
            summary[EFFECTIVE_SHARE] = total / summary[EFFECTIVE_SHARE]
            rescale(summary + <index> MOMENTS, 4, 1 / total)
            if score:
                rescale(score, self.places.size, 1 / total)
        return 0

    cdef bint is_past(self, double reach) noexcept nogil:
        # Or at the end of a half line, where the ratio no longer moves.
        cdef double log_ratio = log(self.tails.effect_scale / self.tails.error_scale)
        cdef bint has_ended = fabs(log_ratio - self.last_log_ratio) < STEP
        self.last_log_ratio = log_ratio
        return fabs(log_ratio) >= reach or has_ended

    cdef void move_to_node(self, const Tails* own, const Tails* moved, index n_moved, index line, double step) noexcept nogil:
        # The nodes follow the tail parameters, so the differences in those are of the rule itself.
        cdef index k
        self.tails = tails_at_node(own, line, step, self.n, self.tree.size)
        for k in range(n_moved):
            self.moved_tails[k] = tails_at_node(moved + k, line, step, self.n, self.tree.size)

    cdef double add_node(self, const double* node, double least, double total, double* summary, double* score) noexcept nogil:
        # Returns the new total of the shares.
        cdef double kept = exp(min(node[DEVIANCE] - least, 0) / 2), share = exp(min(least - node[DEVIANCE], 0) / 2)
        summary[ERROR] = summary[ERROR] * kept * kept + (share * node[ERROR]) ** 2
        summary[EFFECTIVE_SHARE] = summary[EFFECTIVE_SHARE] * kept + share / node[EFFECTIVE_SHARE]
        rescale(summary + <index> MOMENTS, 4, kept)
        add_scaled(summary + <index> MOMENTS, share, node + <index> MOMENTS, 4)
        if score:
            rescale(score, self.places.size, kept)
            add_scaled(score, share, self.node_score, self.places.size)
        return total * kept + share

    cdef int apply_rule(self, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        cdef index size = self.tree.size, e
        cdef double total, product = 1, deviance
        summary[DEVIANCE], summary[ERROR] = INFINITY, 0
        summary[HAS_MODE] = self.find_mode(mode, tolerance, 200)
        if self.value == INFINITY:
            return 0
        if score:
            fill(self.by_mode, size, 0)
            fill(self.by_precision, size * self.q, 0)
        total = self.sum_nodes(mode, score)
        if not total:
            return 0
        rescale(self.shares, self.count, 1 / total)
        summary[EFFECTIVE_SHARE] = 1 / (self.count * dot(self.shares, self.shares, self.count))
        copy(summary + <index> MOMENTS, self.moments, 4)
        deviance = self.value + self.log_det(score)
        for e in range(size):
            product *= self.precision[e * self.q + self.tree.depth[e]]
            if not 1e-100 < product < 1e100:
                deviance, product = deviance + 2 * log(product), 1
        deviance += 2 * log(product / total)
        deviance += self.correction(&self.tails, self.error_distance, self.effect_distance, summary + <index> ERROR)
        if score and size:
            self.pull_curvature(mode, score)
            deviance += self.pull_mode(mode, score)
        if isfinite(deviance + (dot(score, score, self.places.size) if score else 0)):
            summary[DEVIANCE] = deviance
        return 0


def integrate(
    Density density,
    Terms terms,
    Terms curvature,  # None, with `places` and `scores`, where no derivatives are wanted
    Places places,
    Rule rule,
    double tolerance,  # of the modes
    double[::1] u,  # in and out: the modes
    double[:, ::1] summary,  # out (subjects, N_COLUMNS)
    double[:, ::1] scores,  # in as 0 and out (subjects, x): the deviance's derivatives
    index first,  # subjects
    index last,
):
    cdef Integrator integrator = Integrator(density, terms, curvature, places, rule)
    cdef double* modes = &u[0] if u.shape[0] else NULL
    cdef index i
    with nogil:
        for i in range(first, last):
            integrator.integrate(
                i, modes + density.layout.effect_start[i], tolerance, &summary[i, 0], NULL if scores is None else &scores[i, 0]
            )
