"""A subject's marginal deviance by a rule that follows one mode and its curvature, with the exact gradient.

With the curvature H = L' L at the mode, a rule's nodes e go to u = mode + L^-1 e, and

    deviance = log |H| - 2 log(sum of w exp(-value(u) / 2) / sum of w exp(-reference(e) / 2)) + the reference's own,

where w is a node's weight for integrating over e. The reference is the linearised model, whose integral is known,
so every rule is exact for it.
One node is Laplace's method, a Gauss-Hermite grid is adaptive quadrature, and random nodes are importance sampling.

Under skewness the first effect is half normal. The mode and the curvature are those of the density without the cut at
0. Since L is lower triangular, the cut concerns only the first entry of e, and its nodes are moved past it (halves.pyx).
"""
from libc.math cimport INFINITY, exp, isfinite, log, log1p, sqrt

from nlmixed._kernels.batch cimport add_multiple, add_rows, copy_strided, divide_each, dot_each
from nlmixed._kernels.conditional cimport Batches, Density
from nlmixed._kernels.dense cimport add_scaled, dot, fill, rescale
from nlmixed._kernels.draws cimport Places, Terms
from nlmixed._kernels.evaluator cimport MOST_DRAWS, MOST_LANES
from nlmixed._kernels.halves cimport Cut, Mass, cut_at, mass_past, moved_past
from nlmixed._kernels.mixtures cimport NORMAL, is_normal, prepare, radial
from nlmixed._kernels.streams cimport gamma, normal, open_stream
from nlmixed._kernels.tree cimport ancestor, cell, diagonal, tree_solve, tree_solve_transposed

cdef double ENVELOPE_DF = 4  # of the t distribution that random nodes come from
cdef double STEP = 1e-4  # of the differences, relative to a distance
cdef double LARGEST_LOG_SHARE = 500  # so that a sum of shares cannot overflow
cdef double PRODUCT_RANGE = 1e100  # a product of pivots goes into a logarithm before it can overflow or underflow


cdef class Rule:
    """The product of a rule in one dimension. Or, with `states`, `count` random nodes in opposite pairs.

    `counts` and `widths` give each subject its own number of random nodes, and a multiplier of their spread.
    `grid` is where the grid of separate weights begins, in steps. With None there is no grid.
    """

    def __init__(self, index count, nodes=None, log_weights=None, states=None, counts=None, widths=None, grid=None):
        self.count = count
        self.nodes = nodes
        self.log_weights = log_weights
        self.states = states
        self.counts = counts
        self.widths = widths
        self.has_grid = grid is not None
        self.grid = grid or 0
        self.mode_places = None

    def at_modes(self, places, starts, portions):
        """The same rule, to be applied at each of these modes."""
        cdef Rule rule = Rule(self.count, self.nodes, self.log_weights, self.states, self.counts, self.widths)
        rule.has_grid = self.has_grid
        rule.grid = self.grid
        rule.mode_places = places
        rule.mode_starts = starts
        rule.mode_portions = portions
        return rule


cdef inline bint has_weight(const Tails* tails) noexcept nogil:
    # Whether the reference has one random weight. If not it is normal.
    return tails.is_shared and tails.errors.kind != NORMAL


cdef class Quadrature(Adjoints):
    def __init__(self, Density density, Terms terms, Terms curvature, Places places, Rule rule, Batches batches):
        Adjoints.__init__(self, density, terms, curvature, places, batches)
        self.rule = rule
        if rule.count > MOST_BATCH_NODES:
            self.evaluator.widen()
        self.log_weights = self.memory.take(rule.count)
        self.squares = self.memory.take(rule.count)
        self.shares = self.memory.take(rule.count * self.most_members)
        self.nodes = self.memory.take(self.draws_room)
        self.own_mode = -1
        if density.is_skewed:
            self.firsts = self.memory.take(rule.count)
            self.paces = self.memory.take(rule.count)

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

    cdef void make_nodes(self, index first, index m) noexcept nogil:
        # The members of a batch get the same ones.
        cdef index size = self.tree.size, w = self.tree.w, d, e, rest, digit
        cdef double stretch, square
        for d in range(m):
            self.log_weights[first + d] = square = 0
            if self.count == 1:
                fill(self.nodes, size * w, 0)
            elif self.rule.states is None:
                rest = first + d
                for e in range(size):
                    digit = rest % self.rule.nodes.shape[0]
                    rest = rest // self.rule.nodes.shape[0]
                    fill(self.nodes + (e * m + d) * w, w, self.rule.nodes[digit])
                    self.log_weights[first + d] += self.rule.log_weights[digit]
            else:
                stretch = 0 if d % 2 else self.width * sqrt(ENVELOPE_DF / 2 / gamma(&self.stream, ENVELOPE_DF / 2))
                for e in range(size):
                    self.nodes[e * m + d] = -self.nodes[e * m + d - 1] if d % 2 else stretch * normal(&self.stream)
            for e in range(size):
                square += self.nodes[(e * m + d) * w] * self.nodes[(e * m + d) * w]
            self.squares[first + d] = square
            if self.rule.states is not None:
                square /= self.width * self.width
                self.log_weights[first + d] = (ENVELOPE_DF + size) / 2 * (log1p(square / ENVELOPE_DF) - log1p(size / ENVELOPE_DF))
        if self.density.is_skewed:
            self.cut_off_nodes(first, m)

    cdef void cut_off_nodes(self, index first, index m) noexcept nogil:
        # A grid's first entries repeat, and so are moved only once.
        cdef index period = self.rule.nodes.shape[0] if self.rule.states is None else self.count
        cdef Cut cut = cut_at(self.margin)
        cdef index d, node
        cdef double growth
        for d in range(m):
            node = first + d
            if node < period:
                self.firsts[node] = moved_past(cut, self.nodes[d], self.paces + node)
            else:
                self.firsts[node] = self.firsts[node - period]
                self.paces[node] = self.paces[node - period]
            growth = self.firsts[node] * self.firsts[node] - self.nodes[d] * self.nodes[d]
            self.squares[node] += growth
            self.log_weights[node] += growth / 2
            self.nodes[d] = self.firsts[node]

    cdef int sum_nodes(self, const double* mode, double* score) except -1 nogil:
        # Sets `totals`. Leaves the derivatives of -2 log of it, with the nodes' moves in `by_...`.
        cdef index size = self.tree.size, w = self.tree.w, first = 0, m, d, e, s
        fill(self.moments, 4 * w, 0)
        fill(self.totals, w, 0)
        if self.density.is_skewed:
            self.margin = mode[0] * self.precision[0]
            self.by_margin = 0
        if self.effect_moments:
            fill(self.rule_moments, size * (1 + self.q), 0)
        while first < self.count:
            m = min(<index> MOST_DRAWS, MOST_LANES // w, self.count - first)
            self.make_nodes(first, m)
            tree_solve(&self.tree, self.precision, self.nodes, m)
            for e in range(size):
                for s in range(w):
                    for d in range(m):
                        self.points[(e * m + d) * w + s] = mode[e * w + s] + self.nodes[(e * m + d) * w + s]
            self.evaluate(self.points, m)
            if self.own_mode >= 0:
                self.modes.cut(self.own_mode, self.points, m, self.values)
            self.add_shares(first, m)
            if self.effect_moments:
                self.add_effect_moments(first, m)
            if score:
                self.pull_nodes(first, m, score)
            first += m
        divide_each(self.moments, 4, self.totals, w)
        if score:
            divide_each(score, self.places.size, self.totals, w)
            divide_each(self.by_mode, size, self.totals, w)
            divide_each(self.by_precision, size * self.q, self.totals, w)
        return 0

    cdef void add_shares(self, index first, index m) noexcept nogil:
        cdef index w = self.tree.w, d, s, lane
        cdef double log_share, share
        for d in range(m):
            for s in range(w):
                lane = d * w + s
                log_share = self.log_weights[first + d] - (self.values[lane] - self.member_values[s]) / 2
                share = exp(min(log_share, LARGEST_LOG_SHARE)) if self.member_values[s] < INFINITY else 0
                self.shares[first * w + lane] = share
                self.totals[s] += share
                if share:
                    self.moments[s] += share * self.radials[lane].error_weight
                    self.moments[w + s] += share * self.radials[lane].effect_weight
                    self.moments[2 * w + s] += share * self.errors[lane]
                    self.moments[3 * w + s] += share * self.effects[lane]

    cdef void add_effect_moments(self, index first, index m) noexcept nogil:
        cdef double weighted[MOST_DRAWS]
        cdef double* row
        cdef index e, a, d
        for e in range(self.tree.size):
            row = self.rule_moments + e * (1 + self.q)
            for d in range(m):
                weighted[d] = self.shares[first + d] * self.points[e * m + d]
                row[0] += weighted[d]
            for a in range(self.tree.depth[e] + 1):
                row[1 + a] += dot(weighted, self.points + ancestor(&self.tree, e, a) * m, m)

    cdef void tally(self, double deviance) noexcept nogil:
        # Adds the moments of the rule that has just given this deviance.
        cdef index size = self.tree.size * (1 + self.q)
        cdef double least = min(self.tallied, deviance)
        cdef double earlier = exp((least - self.tallied) / 2)
        cdef double own = exp((least - deviance) / 2)
        rescale(self.effect_moments, size, earlier / (earlier + own))
        add_scaled(self.effect_moments, own / (earlier + own) / self.totals[0], self.rule_moments, size)
        self.tallied = least - 2 * log(earlier + own)

    cdef void pull_nodes(self, index first, index m, double* score) noexcept nogil:
        cdef index w = self.tree.w, lanes = m * w, e, a, d, node
        cdef double sums[BATCH]
        self.differentiate(self.points, m, self.shares + first * w, score)
        if self.own_mode >= 0:
            self.modes.pull(self.own_mode, self.points, m, self.shares + first, self.slopes_in_u, score + self.places.size)
        for e in range(self.tree.size):
            add_rows(self.by_mode + e * w, self.slopes_in_u + e * lanes, m, w)
        if self.count == 1 and not self.density.is_skewed:  # the one node is the mode, whatever the curvature
            return
        tree_solve_transposed(&self.tree, self.precision, self.slopes_in_u, m)
        for d in range(m if self.density.is_skewed else 0):  # through the node's place, and through its weight
            node = first + d
            self.by_margin += (self.slopes_in_u[d] - 2 * self.shares[node] * self.firsts[node]) * self.paces[node]
        for e in range(self.tree.size):
            for a in range(self.tree.depth[e] + 1):
                dot_each(sums, self.slopes_in_u + e * lanes, self.nodes + ancestor(&self.tree, e, a) * lanes, m, w)
                add_multiple(self.by_precision + cell(&self.tree, e, a), -1, sums, 1, w)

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
                share = self.reference_share(tails, node, errors, effects, centre)
                if self.squares[node + 1] == self.squares[node]:
                    share *= 2
                else:
                    share += self.reference_share(tails, node + 1, errors, effects, centre)
                gap = self.shares[node] + self.shares[node + 1] - share / total
                error[0] += gap * gap
            error[0] = 2 * sqrt(error[0])
        if self.density.is_skewed:  # a half normal has twice the density
            total /= 2
            gap = -2 * mass_past(self.margin, tails, self.n, errors, effects).log
        else:
            gap = 0
        if not has_weight(tails):
            return 2 * log(total) + gap
        prepare(&marginal, self.n, 0)
        gap += radial(&marginal, errors, effects).value - centre.value
        return 2 * log(total) + gap - self.tree.size * log(centre.error_weight / tails.error_scale)

    cdef void pull_margin(self, const double* mode) noexcept nogil:
        # Completes `by_margin` with the part of `correction`, and passes it on to the mode and the curvature.
        cdef double errors = self.error_distances[0], effects = self.effect_distances[0]
        cdef Radial centre = radial(&self.tails, errors, effects)
        cdef Mass mass = mass_past(self.margin, &self.tails, self.n, errors, effects)
        cdef double slope = self.by_margin / self.totals[0] - 2 * mass.slope
        cdef double total = 0, change = 0, share, weight
        cdef index node
        if has_weight(&self.tails):  # a normal reference's shares do not move
            for node in range(self.count):
                share = self.reference_share(&self.tails, node, errors, effects, centre)
                weight = radial(&self.tails, errors + self.squares[node] / centre.error_weight, effects).error_weight
                total += share
                change += share * (1 - weight / centre.error_weight) * self.firsts[node] * self.paces[node]
            slope += 2 * change / total
        self.by_mode[0] += slope * self.precision[0]
        self.by_precision[0] += slope * mode[0]

    cdef double through_weights(self, const Tails* tails, double errors, double effects) noexcept nogil:
        # The part of the deviance that the distances at the mode give.
        cdef Radial at = radial(tails, errors, effects)
        cdef double total = self.on_weights[0] * at.error_weight + self.on_weights[1] * at.effect_weight
        if has_weight(tails) and self.count:
            total += self.correction(tails, errors, effects, NULL)
        return total

    cdef int pull_tails(self, const double* mode, double* score) except -1 nogil:
        cdef double errors = self.error_distances[0], effects = self.effect_distances[0], nothing = 0
        cdef double h = STEP * (1 / self.tails.error_scale + errors), by_errors, by_effects
        cdef index k
        by_errors = self.through_weights(&self.tails, errors + h, effects)
        by_errors = (by_errors - self.through_weights(&self.tails, errors - h, effects)) / (2 * h)
        by_effects = by_errors * self.tails.effect_scale / self.tails.error_scale
        if not self.tails.is_shared:
            h = STEP * (1 + effects)
            by_effects = self.through_weights(&self.tails, errors, effects + h)
            by_effects = (by_effects - self.through_weights(&self.tails, errors, effects - h)) / (2 * h)
        for k in range(2 * self.places.tail_places.shape[0]):
            h = self.places.tail_step * (-2 if k % 2 else 2)
            score[self.places.tail_places[k // 2]] += self.through_weights(&self.moved_tails[k], errors, effects) / h
        self.evaluate(mode, 1)
        self.pull(mode, 1, &by_errors, &nothing, score)
        add_scaled(self.by_mode, 1, self.slopes_in_u, self.tree.size)
        add_scaled(self.by_mode, 2 * by_effects, mode, self.tree.size)
        return 0

    cdef int pull_expansion(self, const double* mode, double* score, double* deviances) except -1 nogil:
        # Passes `by_precision` and `by_mode` on to x.
        self.pull_curvature(mode, score)
        if not is_normal(&self.tails):
            self.pull_tails(mode, score)
        return self.pull_mode(mode, score, deviances)

    cdef int apply_rule(self, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        cdef index size = self.tree.size, w = self.tree.w, e, s
        cdef double deviances[BATCH]
        cdef double squares[BATCH]
        cdef double common
        cdef double* row
        cdef bint any_is_finite = False
        self.find_mode(mode, tolerance, MODE_STEPS)
        for s in range(w):
            row = summary + s * SUMMARY_WIDTH
            row[DEVIANCE] = INFINITY
            row[ERROR] = 0
            row[HAS_MODE] = self.has_mode[s]
            any_is_finite |= self.member_values[s] < INFINITY
        if not any_is_finite:
            return 0
        if score:
            fill(self.by_mode, size * w, 0)
            fill(self.by_precision, size * self.q * w, 0)
        self.sum_nodes(mode, score)
        divide_each(self.shares, self.count, self.totals, w)
        dot_each(squares, self.shares, self.shares, self.count, w)
        common = self.log_det(score)  # to the members of a batch, whose tails are normal
        common += self.correction(&self.tails, self.error_distances[0], self.effect_distances[0], summary + <index> ERROR)
        for s in range(w):
            row = summary + s * SUMMARY_WIDTH
            deviances[s] = INFINITY
            if self.totals[s]:
                row[EFFECTIVE_SHARE] = 1 / (self.count * squares[s])
                copy_strided(row + <index> FIRST_MOMENT, 1, self.moments + s, w, 4)
                deviances[s] = self.member_values[s] + common + self.log_det_over_total(s)
            else:
                row[ERROR] = 0
        if score and size:
            for e in range(size):  # through log |H|
                for s in range(diagonal(&self.tree, e), diagonal(&self.tree, e) + w):
                    self.by_precision[s] += 2 / self.precision[s]
            if self.density.is_skewed:
                self.pull_margin(mode)
            self.pull_expansion(mode, score, deviances)
        dot_each(squares, score, score, self.places.size if score else 0, w)
        for s in range(w):
            if isfinite(deviances[s] + squares[s]):
                summary[s * SUMMARY_WIDTH + DEVIANCE] = deviances[s]
        if self.effect_moments and summary[DEVIANCE] < INFINITY:
            self.tally(summary[DEVIANCE])
        return 0

    cdef double log_det_over_total(self, index member) noexcept nogil:
        # log |H| - 2 log(total), with one logarithm unless the product of the pivots is extreme.
        cdef double result = 0, product = 1
        cdef index e
        for e in range(self.tree.size):
            product *= self.precision[diagonal(&self.tree, e) + member]
            if not 1 / PRODUCT_RANGE < product < PRODUCT_RANGE:
                result += 2 * log(product)
                product = 1
        return result + 2 * log(product / self.totals[member])
