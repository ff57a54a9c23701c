"""Each subject's marginal deviance, with its exact gradient, as a sum of the integrals of quadrature.pyx.

Under separate heavy tails the effects' posterior has long ridges and often two modes, which no such rule follows. Given
the ratio of the two weights it has neither, so the rule is applied at each node of a grid of ratios (weight_grid.pxd).

A curve can give a subject several modes of its own. The rule is then applied at each, to its share (modes.pyx).
"""
from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt

from nlmixed._kernels.batch cimport BATCH, copy_strided
from nlmixed._kernels.conditional cimport Batches, Density
from nlmixed._kernels.dense cimport add_scaled, copy, fill, index, rescale
from nlmixed._kernels.draws cimport Places, Terms
from nlmixed._kernels.mixtures cimport Tails, is_normal
from nlmixed._kernels.modes cimport MOST_MODES, Modes
from nlmixed._kernels.quadrature cimport (
    DEVIANCE, EFFECTIVE_SHARE, ERROR, FIRST_MOMENT, HAS_MODE, MODE_STEPS, MOST_BATCH_NODES, SUMMARY_WIDTH, Quadrature, Rule,
)
from nlmixed._kernels.weight_grid cimport count_lines, has_steps, tails_at_node

cdef double NEGLIGIBLE = 26  # in deviance: a node of the weights' grid so far behind the best has a share of 2e-6
cdef double MINOR = 14  # and one so far behind has 1e-3, for which Laplace's method will do
cdef index MOST_STEPS = 2000  # along a line of that grid; a normal tail beside a very heavy one takes some hundreds
cdef double GRID_PORTION = 0.0625  # of the random draws that each of its nodes gets, for about the error of them all at one
cdef index LEAST_DRAWS = 20
cdef double OUTLYING = 3  # a squared distance per dimension, past which the grid may have a second mode far out
cdef double STANDSTILL = 1e-4  # a change in the log ratio from one node to the next, at the end of a half line
cdef double UNSEEN = 50  # in the value: a mode so far behind the first is under the deviance's rounding

globals()["Rule"] = Rule  # callers need only this module, and a cimport is not seen from Python

# Of a subject's summary, whose columns quadrature.pxd lists.
MOMENTS = FIRST_MOMENT
N_COLUMNS = SUMMARY_WIDTH


cdef inline index portion_of(index count, double portion) noexcept nogil:
    # Random nodes come in pairs.
    return min(count, max(2 * <index> (portion * count / 2), LEAST_DRAWS))


def suits_batches(Density density, Rule rule):
    """Random nodes, the weights' grid, several modes, heavy tails, skewness and the whitener take one subject at a time."""
    cdef bint is_small_grid = rule.states is None and not rule.has_grid and rule.count <= MOST_BATCH_NODES
    cdef bint has_normal_law = is_normal(&density.tails) and not density.is_skewed
    return is_small_grid and rule.mode_places is None and has_normal_law and density.whitener.is_identity


cdef double add_part(
    double* summary, double* score, double total, double least, const double* part, const double* part_score, index n_scores
) noexcept nogil:
    # Adds one part of an integral to sums that are relative to the `least` deviance so far. Returns their new total.
    cdef double kept = exp(min(part[DEVIANCE] - least, 0) / 2), share = exp(min(least - part[DEVIANCE], 0) / 2)
    summary[ERROR] = summary[ERROR] * kept * kept + (share * part[ERROR]) ** 2
    summary[EFFECTIVE_SHARE] = summary[EFFECTIVE_SHARE] * kept + share / part[EFFECTIVE_SHARE]
    rescale(summary + <index> FIRST_MOMENT, 4, kept)
    add_scaled(summary + <index> FIRST_MOMENT, share, part + <index> FIRST_MOMENT, 4)
    rescale(score, n_scores, kept)
    add_scaled(score, share, part_score, n_scores)
    return total * kept + share


cdef void close_sums(double* summary, double* score, double total, double least, index n_scores) noexcept nogil:
    summary[DEVIANCE] = least - 2 * log(total) if total else INFINITY
    if total:
        summary[ERROR] = sqrt(summary[ERROR]) / total
        summary[EFFECTIVE_SHARE] = total / summary[EFFECTIVE_SHARE]
        rescale(summary + <index> FIRST_MOMENT, 4, 1 / total)
        rescale(score, n_scores, 1 / total)


cdef class Integrator(Quadrature):
    # At a node of the weights' grid.
    cdef double last_log_ratio
    cdef double* node_mode
    cdef double* first_mode
    cdef double* node_score
    # At one of several modes. These scores go on with the derivatives in all the modes, `Modes.n_pulls` for each.
    cdef double portions[MOST_MODES]
    cdef double* share_score
    cdef double* modes_score

    def __init__(self, Density density, Terms terms, Terms curvature, Places places, Rule rule, Batches batches):
        Quadrature.__init__(self, density, terms, curvature, places, rule, batches)
        cdef index size = self.effect_room, q = self.q
        self.node_mode = self.memory.take(size)
        self.first_mode = self.memory.take(size)
        if rule.mode_places is not None:
            self.modes = Modes(self)
        if rule.mode_places is not None and places is not None:
            self.share_score = self.memory.take(places.size + MOST_MODES * (1 + size * (1 + q)))
            self.modes_score = self.memory.take(places.size + MOST_MODES * (1 + size * (1 + q)))
        if places is not None:
            self.node_score = self.memory.take(places.size)

    cdef int integrate(self, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        if self.rule.has_grid:
            return self.over_grid(self.members[0], mode, tolerance, summary, score)
        self.choose_nodes(self.members[0], 0)
        return self.over_modes(mode, tolerance, summary, score)

    cdef int over_grid(self, index subject, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        # Walks each line of the weights' grid outwards from its middle, until the nodes no longer count.
        cdef Tails separate = self.tails
        cdef Tails moved[8]
        cdef double node[SUMMARY_WIDTH]
        cdef double least = INFINITY, total = 0, previous, middle, reach
        cdef index n_moved = 0 if self.places is None else 2 * self.places.tail_places.shape[0]
        cdef index n_scores = self.places.size if score else 0
        cdef index size = self.tree.size, line, side, step, k
        cdef bint is_minor, is_rising
        for k in range(n_moved):
            moved[k] = self.moved_tails[k]
        fill(summary, SUMMARY_WIDTH, 0)
        summary[HAS_MODE] = self.find_mode(mode, tolerance, MODE_STEPS)
        reach = (self.error_distances[0] + self.effect_distances[0]) / (self.n + size)
        reach = 2 * log1p(reach) if reach > OUTLYING else 0  # in the log ratio
        for line in range(count_lines(&separate) if self.value < INFINITY else 0):
            copy(self.node_mode, mode, size)
            middle = INFINITY
            for side in range(2 if has_steps(&separate) else 1):
                previous = middle
                is_minor = False
                self.last_log_ratio = INFINITY
                for k in range(side, MOST_STEPS if has_steps(&separate) else 1):
                    step = -k if side else k
                    self.move_to_node(&separate, moved, n_moved, line, step + self.rule.grid)
                    self.choose_nodes(subject, 1 + line + 4 * (step + MOST_STEPS))
                    if is_minor:
                        self.count = 1
                    elif self.rule.states is not None and has_steps(&separate):
                        self.count = portion_of(self.count, GRID_PORTION)
                    if score:
                        fill(self.node_score, self.places.size, 0)
                    self.over_modes(self.node_mode, tolerance, node, self.node_score if score else NULL)
                    if step == 0:
                        middle = node[DEVIANCE]
                        copy(self.first_mode, self.node_mode, size)
                    if node[DEVIANCE] == INFINITY:
                        break
                    total = add_part(summary, score, total, least, node, self.node_score, n_scores)
                    least = min(least, node[DEVIANCE])
                    is_rising = node[DEVIANCE] > previous
                    is_minor = node[DEVIANCE] > least + (MINOR if is_rising else 2 * NEGLIGIBLE)
                    if is_rising and node[DEVIANCE] > least + NEGLIGIBLE and self.is_past(reach):
                        break
                    previous = node[DEVIANCE]
                copy(self.node_mode, self.first_mode, size)
        self.tails = separate
        close_sums(summary, score, total, least, n_scores)
        return 0

    cdef bint is_past(self, double reach) noexcept nogil:
        # Or at the end of a half line, where the ratio no longer moves.
        cdef double log_ratio = log(self.tails.effect_scale / self.tails.error_scale)
        cdef bint has_ended = fabs(log_ratio - self.last_log_ratio) < STANDSTILL
        self.last_log_ratio = log_ratio
        return fabs(log_ratio) >= reach or has_ended

    cdef void move_to_node(self, const Tails* separate, const Tails* moved, index n_moved, index line, double step) noexcept nogil:
        # The nodes follow the tail parameters, so the differences in those are of the rule itself.
        cdef index k
        self.tails = tails_at_node(separate, line, step, self.n, self.tree.size)
        for k in range(n_moved):
            self.moved_tails[k] = tails_at_node(moved + k, line, step, self.n, self.tree.size)

    cdef int over_modes(self, double* mode, double tolerance, double* summary, double* score) except -1 nogil:
        # Adds up the integrals of the modes' shares.
        cdef double part[SUMMARY_WIDTH]
        cdef double least = INFINITY, total = 0
        cdef index count = self.count, n_scores = 0, k
        if self.modes is None or self.rule.mode_places[self.members[0]] < 0:
            return self.apply_rule(mode, tolerance, summary, score)
        fill(summary, SUMMARY_WIDTH, 0)
        summary[HAS_MODE] = self.find_mode(mode, tolerance, MODE_STEPS)
        self.follow_modes(mode, tolerance)
        if self.modes.count < 2:
            return self.apply_rule(mode, tolerance, summary, score)
        if score:
            n_scores = self.places.size + self.modes.count * self.modes.n_pulls()
        fill(self.modes_score, n_scores, 0)
        for k in range(self.modes.count):
            self.own_mode = k
            if self.rule.states is not None:
                self.count = portion_of(count, self.portions[k])
            fill(self.share_score, n_scores, 0)
            copy(self.modes.trial, self.modes.centre(k), self.tree.size)
            self.apply_rule(self.modes.trial, INFINITY, part, self.share_score if score else NULL)
            if part[DEVIANCE] < INFINITY:
                if score:
                    rescale(self.share_score + self.places.size, n_scores - self.places.size, 1 / self.totals[0])
                total = add_part(summary, self.modes_score, total, least, part, self.share_score, n_scores)
                least = min(least, part[DEVIANCE])
        self.own_mode = -1
        close_sums(summary, self.modes_score, total, least, n_scores)
        if score:
            copy(score, self.modes_score, self.places.size)
            self.pull_shares(self.modes_score + self.places.size, score)
        return 0

    cdef int follow_modes(self, const double* first, double tolerance) except -1 nogil:
        # Lists the `first`, which has just been found, and the others that the rule's starts now lead to.
        cdef index place = self.rule.mode_places[self.members[0]], start, k
        self.modes.count = 0
        fill(self.portions, MOST_MODES, 0)
        if self.modes.add(self, first) < 0:
            return 0
        for start in range(MOST_MODES):
            if not self.rule.mode_portions[place, start]:
                break
            copy(self.modes.trial, &self.rule.mode_starts[place, start, 0], self.tree.size)
            self.find_mode(self.modes.trial, tolerance, MODE_STEPS)
            k = self.modes.add(self, self.modes.trial) if self.value < self.modes.values[0] + UNSEEN else -1
            if k >= 0:
                self.portions[k] += self.rule.mode_portions[place, start]
        if not self.portions[0]:  # no start leads to it
            self.portions[0] = 1
        return 0

    cdef int pull_shares(self, const double* pulls, double* score) except -1 nogil:
        # The shares move with each mode's value, centre and curvature, and those with x.
        cdef index size = self.tree.size, k
        cdef const double* by_value
        cdef const double* centre
        cdef double unused = 0
        self.count = 0  # there are no nodes here, and so no reference
        for k in range(self.modes.count):
            by_value = pulls + k * self.modes.n_pulls()
            centre = self.modes.centre(k)
            copy(self.by_mode, by_value + 1, size)
            copy(self.by_precision, by_value + 1 + size, size * self.q)
            self.expand(centre)
            self.evaluate(centre, 1)
            self.differentiate(centre, 1, by_value, score)
            self.pull_expansion(centre, score, &unused)
        return 0


def integrate(
    Density density,
    Terms terms,
    Terms curvature,  # None, with `places` and `scores`, where no derivatives are wanted
    Places places,
    Rule rule,
    double tolerance,  # of the modes
    double[::1] u,  # in and out: the modes
    double[:, ::1] summary,  # out (subjects, SUMMARY_WIDTH)
    double[:, ::1] scores,  # in as 0 and out (subjects, x): the deviance's derivatives
    index first,  # subjects
    index last,
):
    cdef Batches batches = Batches(density, first, last, None, suits_batches(density, rule))
    cdef Integrator integrator = Integrator(density, terms, curvature, places, rule, batches)
    cdef double* all_u = &u[0] if u.shape[0] else NULL
    cdef double* modes = integrator.memory.take(integrator.effect_room)
    cdef double* score = NULL if scores is None else integrator.memory.take(places.size * BATCH)
    cdef double rows[BATCH * SUMMARY_WIDTH]
    cdef index w, s
    with nogil:
        while batches.advance():
            w = batches.w
            integrator.select_batch(batches.members, w)
            batches.gather(modes, all_u)
            fill(rows, w * SUMMARY_WIDTH, INFINITY)
            if score:
                fill(score, places.size * w, 0)
            integrator.integrate(modes, tolerance, rows, score)
            batches.scatter(all_u, modes)
            for s in range(batches.count):
                copy(&summary[batches.members[s], 0], rows + s * SUMMARY_WIDTH, SUMMARY_WIDTH)
                if score and rows[s * SUMMARY_WIDTH + DEVIANCE] < INFINITY:
                    copy_strided(&scores[batches.members[s], 0], 1, score + s, w, places.size)


def effect_moments(
    Density density,
    Terms terms,
    Rule rule,
    double tolerance,  # of the modes
    double[::1] u,  # in and out: the modes
    double[:, ::1] moments,  # in as 0 and out (effects, 1 + q): the posterior means of u, then of u times its ancestors
    double[::1] deviances,  # out
    index first,  # subjects
    index last,
):
    cdef Integrator integrator = Integrator(density, terms, None, None, rule, None)
    cdef double summary[SUMMARY_WIDTH]
    cdef index subject
    integrator.rule_moments = integrator.memory.take(integrator.effect_room * (1 + integrator.q))
    with nogil:
        for subject in range(first, last):
            integrator.select(subject)
            integrator.effect_moments = &moments[integrator.tree.first_effect, 0]
            integrator.tallied = INFINITY
            integrator.integrate(&u[integrator.tree.first_effect], tolerance, summary, NULL)
            deviances[subject] = summary[DEVIANCE]
