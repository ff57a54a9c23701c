"""The linear mixed model with nested groups, one level at a time (Lindstrom and Bates 1988, section 4).

A node is a group at some level. reduction.pyx does the QR that does not depend on D. `absorb` integrates a level's
effects out, going outwards. `descend` comes back in with the posterior and the derivatives. Variances are relative to
that of the whitened rows. Both take nodes 16 at a time where they can, one to a lane: nodes.pxd has the arithmetic.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcmp
from scipy.linalg.cython_lapack cimport dtrtri

from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, index, multiply, wide_is_on
from nlmixed._kernels.factorisation cimport Factorisation
from nlmixed._kernels.folding cimport Stacks, drain_all, join, new_stacks, push, push_each
from nlmixed._kernels.lanes cimport LEAST_MEMBERS, MOST_BATCH_COLUMNS, gathered, lanes_add_across
from nlmixed._kernels.layout cimport Scratch
from nlmixed._kernels.nodes cimport BY_SIZE, Nodes, absorb_nodes, extend_nodes, new_nodes, sum_nodes
from nlmixed._kernels.reduction cimport Reduction, Source
from nlmixed._kernels.roots cimport Root, copied
from nlmixed._kernels.sums cimport log_of_product, sum_of

from nlmixed._kernels import threads

cdef double BATCH_COST = 0.3  # of a node in a batch, over that of one alone


cdef class Level:
    """One level's nodes. Each has k columns, of which the first q belong to its own effects.

    A posterior is a matrix [mean | factor of the covariance] for the coefficients (-b, -beta, 1). With V a node's
    marginal covariance and M its other columns: G = Z' V^-1 Z, and [v | C] = Z' V^-1 M (the posterior of those).
    """

    cdef index q, k, first, n_nodes  # `first` is the place of its effects in a leaf's path
    cdef index used  # columns of the outer posterior
    cdef index most_lanes  # BATCH, if nodes may be taken side by side, or else 1
    cdef const index[::1] child_start  # by parent; the outermost level's parents are the chunks
    cdef const index[::1] chunk_start
    cdef const index[::1] parent, stratum  # by node, or None
    cdef const index[:, ::1] places  # of each node's effects in u
    cdef double[:, :, ::1] factor  # (strata, q, q): D = factor factor'
    cdef const double[:, :, ::1] top  # (nodes, q or more, k): rows past the first q are free of the node's effects
    cdef const double[:, :, ::1] rest  # (parents, k - q, k - q), or None
    cdef double[::1] shrinkages  # by node: |I + R D R'|^-1/2, where R = top[:q, :q]
    cdef double[::1] log_dets  # by parent: the sum of log |I + R D R'|
    cdef double[:, :, ::1] outer  # (parents, k - q, k - q)
    cdef const double[:, :, ::1] given  # (parents or 1, k - q, m): the outer posterior
    cdef double[:, :, ::1] inner  # (nodes, k, used + q), or None: the posterior with the node's own effects
    cdef double[:, :, ::1] first_order  # (chunks, strata, 2 q q): the sums of G - C C' and of v v'
    cdef double[:, :, ::1] second_order  # (chunks, strata, q^4 + q used q m), or None: see `curve_in_d`

    def __init__(self, plan, index k, index used, index n_strata):
        self.first = plan.span.start
        self.q = plan.span.stop - plan.span.start
        self.k = k
        self.used = used
        self.child_start = plan.child_start
        self.chunk_start = plan.chunk_start
        self.parent = plan.parent
        self.stratum = plan.stratum
        self.places = plan.places
        self.n_nodes = self.places.shape[0]
        self.most_lanes = BATCH if wide_is_on() and k <= MOST_BATCH_COLUMNS and self.stratum is None else 1
        self.factor = np.empty((n_strata, self.q, self.q))
        self.shrinkages = np.empty(self.n_nodes)
        self.log_dets = np.empty(self.child_start.shape[0] - 1)
        self.outer = np.empty((self.child_start.shape[0] - 1, k - self.q, k - self.q))
        self.first_order = np.empty((self.chunk_start.shape[0] - 1, n_strata, 2 * self.q * self.q))
        self.rest = self.inner = self.second_order = None

    cdef double cost(self, index per_node) noexcept:
        return self.n_nodes * per_node * (BATCH_COST if self.most_lanes == BATCH else 1)

    cdef double* inputs(self, Scratch memory, index m) except NULL:
        # Room for a batch's factors, tops and posteriors. The factors are the same in every batch.
        cdef double* room = memory.take((self.q * (self.q + self.k) + self.k * m) * self.most_lanes)
        gathered(room, &self.factor[0, 0, 0], self.q * self.q, 0, NULL, BATCH, self.most_lanes)
        return room

    cdef inline index select(self, Nodes* nodes, double* room, index node, index end) noexcept nogil:
        # Sets the factors and tops of the next nodes before `end`, and returns the lanes that they take.
        cdef index q = self.q, w = self.most_lanes if end - node >= LEAST_MEMBERS else 1
        nodes.factor = room if w == BATCH else &self.factor[0 if self.stratum is None else self.stratum[node], 0, 0]
        nodes.top = gathered(
            room + q * q * BATCH, &self.top[node, 0, 0], q * self.k, self.top.shape[1] * self.k, NULL, min(w, end - node), w
        )
        return w

    def absorb(self, index first, index last):
        """For these parents."""
        cdef index q = self.q, k = self.k, n_free = self.top.shape[1] - q, parent, start, end, node, count, w
        cdef Scratch memory = Scratch()
        cdef Nodes nodes = new_nodes(memory, q, k, 0, 0, self.most_lanes)
        cdef double* room = self.inputs(memory, 0)
        cdef Stacks stacks = new_stacks(memory, k - q, self.most_lanes == BATCH)
        with nogil:
            for parent in range(first, last):
                node = start = self.child_start[parent]
                end = self.child_start[parent + 1]
                while node < end:
                    w = self.select(&nodes, room, node, end)
                    count = min(w, end - node)
                    BY_SIZE(absorb_nodes, q, w, &nodes, count, &self.shrinkages[node])
                    push_each(&stacks, nodes.reduced + q * w, q, k, w)
                    node += count
                for node in range(start, end if n_free else start):
                    push(&stacks.alone, &self.top[node, q, q], n_free, k)
                if self.rest is not None:
                    push(&stacks.alone, &self.rest[parent, 0, 0], k - q, k - q)
                drain_all(&stacks, &self.outer[parent, 0, 0])
                self.log_dets[parent] = -2 * log_of_product(&self.shrinkages[start], end - start)

    def descend(self, double[::1] u, bint wants_inner, bint wants_second, index first, index last):
        """For these chunks."""
        cdef index q = self.q, k = self.k, m = self.given.shape[2], size = (k - q) * m
        cdef index n_first = 2 * q * q, n_second = self.second_order.shape[2] if wants_second else 0
        cdef index chunk, node, end, count, w, stratum, s, a
        cdef Scratch memory = Scratch()
        cdef Nodes nodes = new_nodes(memory, q, k, m, self.used, self.most_lanes)
        cdef double* room = self.inputs(memory, m)
        cdef double* given = room + q * (q + k) * self.most_lanes
        cdef double* by_lane = memory.take((n_first + n_second) * BATCH) if self.most_lanes == BATCH else NULL
        cdef double* first_sums
        cdef double* second_sums
        with nogil:
            gathered(given, &self.given[0, 0, 0], size, 0, NULL, BATCH, self.most_lanes)
            for chunk in range(first, last):
                self.clear_sums(chunk, n_second)
                node = self.chunk_start[chunk]
                end = self.chunk_start[chunk + 1]
                while node < end:
                    w = self.select(&nodes, room, node, end)
                    count = min(w, end - node)
                    if self.parent is not None:
                        nodes.given = gathered(given, &self.given[0, 0, 0], size, size, &self.parent[node], count, w)
                    elif w == BATCH:
                        nodes.given = given
                    else:
                        nodes.given = &self.given[0, 0, 0]
                    stratum = 0 if self.stratum is None else self.stratum[node]
                    first_sums = by_lane if w == BATCH else &self.first_order[chunk, stratum, 0]
                    second_sums = NULL
                    if wants_second:
                        second_sums = by_lane + n_first * BATCH if w == BATCH else &self.second_order[chunk, stratum, 0]
                    BY_SIZE(sum_nodes, q, w, &nodes, first_sums, second_sums)
                    for s in range(count):
                        for a in range(q):
                            u[self.places[node + s, a]] = nodes.mode[a * w + s]
                    if wants_inner:
                        BY_SIZE(extend_nodes, q, w, &nodes, count, &self.inner[node, 0, 0])
                    node += count
                if by_lane:
                    self.collect_sums(chunk, by_lane, n_second)

    cdef void clear_sums(self, index chunk, index n_second) noexcept nogil:
        fill(&self.first_order[chunk, 0, 0], self.first_order.shape[1] * self.first_order.shape[2], 0)
        if n_second:
            fill(&self.second_order[chunk, 0, 0], self.second_order.shape[1] * n_second, 0)

    cdef void collect_sums(self, index chunk, double* by_lane, index n_second) noexcept nogil:
        # Moves the lanes' sums into the chunk's.
        cdef index n_first = self.first_order.shape[2]
        lanes_add_across(&self.first_order[chunk, 0, 0], by_lane, n_first)
        if n_second:
            lanes_add_across(&self.second_order[chunk, 0, 0], by_lane + n_first * BATCH, n_second)
        fill(by_lane, (n_first + n_second) * BATCH, 0)


cdef class NestedFactorisation(Factorisation):
    """`plan` is a `Nesting`. It serves one `Source` at a time, and repeats no work while that and x stay the same."""

    cdef Reduction reduction
    cdef Source source
    cdef list levels  # from the outermost in
    cdef Scratch memory
    cdef const double[:, ::1] basis  # (theta, strata q q): the derivative of `factor`
    cdef index p, q, n_strata, n_effective, first_theta
    cdef bint reml
    # As the last solution left them.
    cdef bint is_solved, profile
    cdef double* x
    cdef double* factor  # (strata, q, q), block diagonal over the levels
    cdef Root root
    # And the last descent, which was at `step` and `scale`.
    cdef bint has_descended, has_leaves, has_second_order
    cdef double scale
    cdef double* step
    cdef double* expected  # (strata, q, q), as is `observed`: their difference is the deviance's derivative in D
    cdef double* observed
    cdef double[::1] u
    cdef const double[:, :, ::1] leaves

    def __init__(self, plan, whitener_at):
        self.reduction = Reduction(plan, whitener_at)
        self.size = plan.size
        self.p = plan.p
        self.reml = plan.reml
        self.n_effective = plan.n_effective
        self.first_theta = plan.first_theta
        self.has_analytic_hessian = plan.has_analytic_hessian
        self.n_strata, self.q = plan.basis.shape[1:3]
        cdef index cells = self.n_strata * self.q * self.q, k = self.p + 1, used = 1 + self.p * self.reml
        self.basis = plan.basis.reshape(len(plan.basis), cells)
        self.levels = []
        for level in plan.levels:
            self.levels.append(Level(level, k + level.span.stop, used + level.span.start, self.n_strata))
        cdef const double[:, :, ::1] top = self.reduction.top
        cdef Level stage
        for stage in reversed(self.levels):
            stage.top = top
            top = stage.outer
        if self.levels:
            (<Level> self.levels[len(self.levels) - 1]).rest = self.reduction.rest
        self.u = np.empty(plan.n_effects)
        self.memory = Scratch()
        self.x = self.memory.take(self.size + 3 * cells + k)
        self.factor = self.x + self.size
        self.expected = self.factor + cells
        self.observed = self.expected + cells
        self.step = self.observed + cells
        self.root = Root(self.p, self.n_effective, self.reml)

    def read(self, Source source):
        if source is not self.source:
            self.source = source
            self.is_solved = False

    cdef double solve_at(self, const double* x, bint profile) except? -1:
        if self.is_solved and profile == self.profile and memcmp(x, self.x, self.size * sizeof(double)) == 0:
            return self.deviance
        self.is_solved = self.has_descended = False
        self.profile = profile
        copy(self.x, x, self.size)
        self.deviance = INFINITY
        if isfinite(dot(x, x, self.size)) and self.reduction.move_to(self.source, x):
            self.deviance = self.root.finish(self.reduction.log_det + self.absorb(), profile)
            self.multiplier = self.root.multiplier
        self.is_solved = True
        return self.deviance

    cdef double absorb(self) except? -1:
        # Sets `factor` and the root's triangle, and returns the effects' part of log |V|.
        cdef index q = self.q, cells = self.n_strata * q * q, t, s, a
        cdef const double[:, :, ::1] outer = self.reduction.rest
        cdef double log_det = 0
        cdef Level level
        fill(self.factor, cells, 0)
        for t in range(self.basis.shape[0]):
            add_scaled(self.factor, self.x[self.first_theta + t], &self.basis[t, 0], cells)
        for level in reversed(self.levels):
            for s in range(self.n_strata):
                for a in range(level.q):
                    copy(&level.factor[s, a, 0], self.factor + (s * q + level.first + a) * q + level.first, level.q)
            threads.run(level.absorb, level.outer.shape[0], level.cost(60 + 2 * level.q * level.k * level.k))
            log_det += sum_of(&level.log_dets[0], level.log_dets.shape[0])
            outer = level.outer
        join(&outer[0, 0, 0], outer.shape[0], outer.shape[1], self.root.unmended)
        return log_det

    cdef int descend(self, const double* step, double scale, bint to_leaves, bint second_order) except -1:
        # The effects' posterior, at a given step in the fixed effects and a given multiplier.
        cdef index p = self.p, k = p + 1, q = self.q, depth, i, s, a, chunk
        cdef bint is_same = self.has_descended and scale == self.scale and memcmp(step, self.step, p * sizeof(double)) == 0
        if is_same and to_leaves <= self.has_leaves and second_order <= self.has_second_order:
            return 0
        self.has_descended = False
        copy(self.step, step, p)
        self.scale = scale
        # Under ML the fixed effects count as known, and their covariance enters only the second derivatives.
        cdef double[:, :, ::1] given = np.zeros((1, k, k if self.reml or second_order else 1))
        for i in range(p):
            given[0, i, 0] = -self.step[i] / scale
        given[0, p, 0] = 1 / scale
        if given.shape[2] > 1:
            self.invert_root(&given[0, 0, 1], k)
        fill(self.expected, 2 * self.n_strata * q * q, 0)
        cdef Level level
        for depth, level in enumerate(self.levels):
            level.given = given
            wants_inner = to_leaves or depth + 1 < len(self.levels)
            if wants_inner and level.inner is None:
                level.inner = np.empty((level.n_nodes, level.k, level.used + level.q))
            if second_order and level.second_order is None:
                level.second_order = np.empty((level.first_order.shape[0], self.n_strata, q * q * (q * q + level.used * k)))
            cost = level.cost(120 + 3 * level.q * level.k * given.shape[2])
            threads.run(level.descend, level.first_order.shape[0], cost, self.u, wants_inner, second_order)
            for chunk in range(level.first_order.shape[0]):
                for s in range(self.n_strata):
                    for a in range(level.q):
                        i = (s * q + level.first + a) * q + level.first
                        add_scaled(self.expected + i, 1, &level.first_order[chunk, s, a * level.q], level.q)
                        add_scaled(self.observed + i, 1, &level.first_order[chunk, s, (level.q + a) * level.q], level.q)
            given = level.inner
        self.leaves = given
        self.has_descended = True
        self.has_leaves = to_leaves
        self.has_second_order = second_order
        return 0

    cdef void invert_root(self, double* out, int ld) noexcept:
        # To LAPACK, which reads by columns, the root is lower triangular.
        cdef int p = self.p, info, i
        for i in range(p):
            copy(out + i * ld, self.root.mended + i * (p + 1), p)
        if p:
            dtrtri("L", "N", &p, out, &ld, &info)

    cdef int differentiate(self, bint errors, bint will_curve, double* gradient) except -1:
        self.descend(self.root.step, self.multiplier, errors, will_curve and self.has_analytic_hessian)
        return self.fill_gradient(errors, gradient)

    cdef int fill_gradient(self, bint errors, double* gradient) except -1:
        cdef index q = self.q, cells = self.n_strata * q * q, s, t
        cdef Scratch memory = Scratch()
        cdef double* gap = memory.take(2 * cells)
        cdef double* by_factor = gap + cells
        copy(gap, self.expected, cells)
        add_scaled(gap, -1, self.observed, cells)
        for s in range(0, cells, max(q * q, 1)):
            multiply(by_factor + s, q, q, q, gap + s, q, 1, self.factor + s, q, 1)
        fill(gradient, self.size, 0)
        for t in range(self.basis.shape[0]):
            gradient[self.first_theta + t] = 2 * dot(&self.basis[t, 0], by_factor, cells)
        return self.reduction.add_gradient(self.leaves, gradient) if errors else 0

    cdef int curve_in_d(self, const double[:, ::1] axes, index n, double* hessian, index ld, double* slopes) except -1:
        # For changes A and B in D, with S = v v' (+ C C' under REML) and E_A = the sum of [v | C]' A [v | C], it is
        # the sum of tr(G A (2 S - G) B), less E_A . E_B with the weights below, plus the term from L's own curvature.
        self.descend(self.root.step, self.multiplier, False, True)
        cdef Level level = self.levels[0]
        cdef index q = self.q, qq = q * q, cells = self.n_strata * qq, w = self.p + 1, width = level.used * w
        cdef index size = level.second_order.shape[2], chunk, i, j, s, a, b, c, t
        cdef Scratch memory = Scratch()
        cdef double* sums = memory.take(self.n_strata * size)
        cdef double* moves = memory.take(4 * n * cells + n * width + width + qq)  # of the factor
        cdef double* changes = moves + n * cells  # in D
        cdef double* applied = changes + n * cells
        cdef double* curved = applied + n * cells
        cdef double* e = curved + n * cells
        cdef double* weighted = e + n * width
        cdef double* small = weighted + width
        cdef double on_scale = <double> self.profile / self.n_effective
        cdef const double* of_stratum
        cdef const double* crossed
        for chunk in range(level.second_order.shape[0]):
            add_scaled(sums, 1, &level.second_order[chunk, 0, 0], self.n_strata * size)
        for i in range(n):
            for t in range(self.basis.shape[0]):
                add_scaled(moves + i * cells, axes[self.first_theta + t, i], &self.basis[t, 0], cells)
            for s in range(self.n_strata):
                j = i * cells + s * qq
                of_stratum = sums + s * size
                multiply(small, q, q, q, moves + j, q, 1, self.factor + s * qq, 1, q)
                for a in range(q):
                    for b in range(q):
                        changes[j + a * q + b] = small[a * q + b] + small[b * q + a]
                for a in range(q):
                    for b in range(qq):  # the sums are G[a, b] (S - G / 2)[c, d], and this b runs over (b, c)
                        applied[j + b] += 2 * dot(of_stratum + (a * qq + b) * q, changes + j + a * q, q)
                    for c in range(level.used):
                        for b in range(q):
                            crossed = of_stratum + qq * qq + ((a * level.used + c) * q + b) * w
                            add_scaled(e + i * width + c * w, changes[j + a * q + b], crossed, w)
                copy(small, self.expected + s * qq, qq)
                add_scaled(small, -1, self.observed + s * qq, qq)
                multiply(curved + j, q, q, q, small, q, 1, moves + j, q, 1)
        for i in range(n):
            for c in range(width):  # v with v counts only through the multiplier, and C with v stands twice
                weighted[c] = e[i * width + c] * (on_scale if c == 0 else 2 if c < w else 0 if c % w == 0 else 1)
            slopes[i] = -weighted[0] / 2
            for j in range(n):
                hessian[i * ld + j] = dot(changes + i * cells, applied + j * cells, cells)
                hessian[i * ld + j] += 2 * dot(curved + i * cells, moves + j * cells, cells)
                hessian[i * ld + j] -= dot(weighted, e + j * width, width)
        return 0

    # What Python asks of a solution. Each answer is its own copy.

    def solve(self, const double[::1] x, bint profile):
        """The fields of a `Solution`, or None."""
        return None if self.solve_at(&x[0], profile) == INFINITY else self.root.fields()

    def prepare(self, const double[::1] step, double scale, bint errors):
        """After `solve`: the descent that serves the posterior, the gradient and the Hessian alike."""
        self.descend(&step[0] if self.p else self.step, scale, errors, True)

    def posterior(self, const double[::1] step, double scale):
        """After `solve`: the spherical effects, and the expected and observed sums."""
        self.descend(&step[0] if self.p else self.step, scale, False, False)
        shape = self.n_strata, self.q, self.q
        return np.array(self.u), copied(self.expected, shape), copied(self.observed, shape)

    def gradient(self, const double[::1] step, double scale, bint errors):
        """After `solve`."""
        result = np.empty(self.size)
        cdef double[::1] out = result
        self.descend(&step[0] if self.p else self.step, scale, errors, False)
        self.fill_gradient(errors, &out[0])
        return result

    def log_dets(self):
        """After `solve`: by level, each node's part of log |V|."""
        return [-2 * np.log((<Level> level).shrinkages) for level in self.levels]

    def root_within(self):
        """After `solve`: the root of the sum of squares that no effects of the innermost groups can explain."""
        cdef index k = self.reduction.rest.shape[1]
        cdef double[::1] out = np.empty(k * k)
        join(&self.reduction.rest[0, 0, 0], self.reduction.rest.shape[0], k, &out[0])
        return fabs(out[k * k - 1])
