"""The register program, run by the kernel, against the same expression in NumPy."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

from nlmixed._kernels import evaluator
from nlmixed.design.rows import Order, Rows
from nlmixed.design.table import Table
from nlmixed.formula import expression
from nlmixed.formula.curves import exprel
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import apply, coefficient, column, constant, effect, exp, select
from nlmixed.formula.gamma import log_gamma
from nlmixed.formula.operations import OPERATIONS, ROW_TO_ROW
from nlmixed.formula.program import compile_program

BINARY = ["add", "sub", "mul", "zmul", "div", "pow", "less", "less_equal", "equal"]
UNARY = [op for op in OPERATIONS if op not in (*BINARY, *ROW_TO_ROW, "select", "exprel", "stirling")]
EDGES = [
    0,
    1,
    -1,
    2,
    -3,
    0.5,
    5e-324,
    1e-310,
    1e-200,
    1e308,
    -1e308,
    709.7,
    709.8,
    -708.5,
    -746,
    np.inf,
    -np.inf,
    np.nan,
]


def rows_of(frame, levels=("g",), sizes=(1,)):
    return Rows(Table(frame), np.ones((len(frame), 1), bool), Order([(n, (n,)) for n in levels]), sizes)


def on_lanes(node, *operands):
    """The kernel's value of `node` in the effects, with one row for each group and `operands` as its effects."""
    rows = rows_of(pd.DataFrame({"g": np.arange(len(operands[0]))}), sizes=[len(operands)])
    return rows.evaluate([node], np.zeros(1), np.column_stack(operands).ravel())[0]


@pytest.fixture(autouse=True, params=sorted({1, min(4, evaluator.VECTOR_WIDTH), evaluator.VECTOR_WIDTH}))
def each_width(request, monkeypatch):
    """Every test runs with each set of instructions that the processor has."""
    monkeypatch.setattr(evaluator, "BoundProgram", partial(evaluator.BoundProgram, width=request.param))


def test_the_portable_switch_turns_vector_code_off():
    assert not (os.environ.get("NLMIXED_PORTABLE") and evaluator.VECTOR_WIDTH > 1)


@pytest.mark.parametrize("op", UNARY)
def test_a_function_of_one_argument(op):
    rng = np.random.default_rng(0)
    x = np.concatenate([EDGES, rng.normal(0, 1, 300), rng.uniform(-700, 700, 300), 10 ** rng.uniform(-300, 300, 300)])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_lanes(apply(op, effect(0)), x), OPERATIONS[op](x), rtol=2e-15, atol=1e-322)


@pytest.mark.parametrize("op", BINARY)
def test_a_function_of_two_arguments(op):
    values = np.concatenate([EDGES, np.random.default_rng(0).normal(0, 3, 20)])
    a, b = (grid.ravel() for grid in np.meshgrid(values, values))
    with np.errstate(all="ignore"):
        expected = OPERATIONS[op](a, b)
    # exp(b log a) loses a digit for each tenfold of its exponent, which reaches 700
    rtol = 3e-13 if op == "pow" else 0
    np.testing.assert_allclose(on_lanes(apply(op, effect(0), effect(1)), a, b), expected, rtol=rtol, atol=1e-322)


FUSED = {
    "mul_add": lambda a, b, c: c + a * b,
    "mul_sub": lambda a, b, c: a * b - c,
    "sub_mul": lambda a, b, c: c - a * b,
    "zmul_add": lambda a, b, c: apply("zmul", a, b) + c,
    "zmul_zmul": lambda a, b, c: apply("zmul", c, apply("zmul", a, b)),
}


@pytest.mark.parametrize("op", FUSED)
def test_a_fused_instruction_is_its_two_operations(op):
    values = [0, 1, -3, 0.5, np.inf, -np.inf, np.nan]  # their products are exact
    operands = [grid.ravel() for grid in np.meshgrid(values, values, values)]
    node = FUSED[op](*map(effect, range(3)))
    assert evaluator.OPCODES[op] in compile_program((node,)).code[:, 0]
    with np.errstate(all="ignore"):
        expected = expression.evaluate(node, lambda leaf: operands[leaf.value])
    np.testing.assert_array_equal(on_lanes(node, *operands), expected)


def test_products_of_data_are_rounded_as_in_numpy():
    """0.1 * 10 - 1 is 0 only if the product is rounded."""
    rows = rows_of(pd.DataFrame({"g": 0, "t": [10.0, 20.0]}))
    node = select(0.1 * column("t") - 1 == 0, coefficient(0), 0)
    np.testing.assert_array_equal(rows.evaluate([node], np.ones(1)), [[1, 0]])


@pytest.mark.parametrize("order", [0, 1, 2])
def test_exprel_is_its_integral(order):
    x = np.array([0, 1e-300, 1e-9, -1e-4, 0.1, 0.1999, 0.2, -0.2, -0.2001, 1, -5, 30, -300])
    expected = [integrate.quad(lambda s, v=v: s**order * np.exp(s * v), 0, 1, epsabs=0, epsrel=1e-13)[0] for v in x]
    np.testing.assert_allclose(
        on_lanes(apply("exprel", effect(0), exp(effect(0)), value=order), x), expected, rtol=1e-12
    )


@pytest.mark.parametrize("order", range(5))
def test_the_log_of_gamma_and_its_derivatives(order):
    x = np.concatenate([[1e-30, 1e-9, 1, 2, 1e30], 10 ** np.random.default_rng(0).uniform(-3, 6, 200)])
    node = log_gamma(effect(0))
    for _ in range(order):
        (node,) = gradient(node, [effect(0)])
    expected = special.polygamma(order - 1, x) if order else special.gammaln(x)
    near_a_root = 2e-14 if order < 2 else 0
    for found in (on_lanes(node, x), expression.evaluate(node, lambda leaf: x)):
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=near_a_root)
    assert np.isnan(on_lanes(node, np.array([-0.5]))).all()


def nested_rows(rng):
    """Leaves of 1 to 600 rows, so that a block holds many leaves, or part of one."""
    sizes = rng.permutation([1] * 40 + [2, 3, 5, 17, 64, 255, 256, 257, 600])
    leaf = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(
        {
            "g": leaf // 3,
            "h": leaf,
            "t": rng.normal(size=len(leaf)),
            "w": rng.normal(size=len(sizes))[leaf],
            "carry": np.diff(leaf // 3, prepend=-1) == 0,
        }
    )
    rows = rows_of(frame, ("g", "h"), (2, 1))
    return rows, np.hstack([rows.places[0][leaf // 3], rows.places[1][leaf]])


def random_outputs(rng):
    """Bounded expressions that share their parts, and mix values of all three stages."""
    carry = column("carry")
    pool = [constant(0.7), column("t"), column("w"), *map(coefficient, range(3)), *map(effect, range(3))]
    forms = [
        lambda a, b: 0.5 * (a + b),
        lambda a, b: apply("sin", a - 2 * b),
        lambda a, b: a * b / (1 + b * b),
        lambda a, b: exp(-a * a) * b,
        lambda a, b: (1 + a * a) ** -apply("cos", b) / 9,
        lambda a, b: select(a < 0.123, b, -a),
        lambda a, b: exprel(-a * a) * b,
        lambda a, b: apply("call", a, b, value=np.subtract) / 2,
        lambda a, b: apply("scan", carry * 0.5 * apply("tanh", a), b) / 2,
        lambda a, b: apply("lag", a * b, carry),
    ]
    for _ in range(25):
        pool.append(forms[rng.integers(len(forms))](*(pool[k] for k in rng.integers(len(pool), size=2))))
    return [pool[k] for k in rng.integers(len(pool), size=6)] + pool[-2:]


def with_numpy(node, rows, x, effects):
    def leaf(n):
        by_kind = {"coefficient": x, "effect": effects.T}
        return np.broadcast_to(by_kind[n.op][n.value] if n.op in by_kind else rows.columns.array(n), rows.n)

    return np.broadcast_to(expression.evaluate(node, leaf), rows.n)


@pytest.mark.parametrize("n_draws", [1, 2, 3, 7, 16])
@pytest.mark.parametrize("seed", range(4))
def test_random_programs_over_nested_groups(seed, n_draws):
    rng = np.random.default_rng([seed, n_draws])
    (rows, path), outputs = nested_rows(rng), random_outputs(rng)
    x, b = rng.normal(size=3), rng.normal(size=(rows.n_effects, n_draws))
    expected = [[with_numpy(node, rows, x, b[path, d]) for d in range(n_draws)] for node in outputs]
    out = np.full((rows.n * n_draws, len(outputs)), np.nan, order="CF"[seed % 2])
    for first, last in [(21, 49), (0, 3), (3, 3), (3, 21)]:  # whole subjects, in any order
        evaluator.evaluate(rows.bind(outputs), x, b.ravel(), out, first, last, n_draws)
    np.testing.assert_allclose(out.reshape(rows.n, n_draws, -1).T, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_gradients_of_random_programs_match_differences(seed):
    rng = np.random.default_rng(seed)
    rows, outputs = nested_rows(rng)[0], random_outputs(rng)
    x, b = rng.normal(size=3), rng.normal(size=rows.n_effects)
    for k, move in enumerate(1e-6 * np.eye(3)):
        slopes = [gradient(node, [coefficient(j) for j in range(3)])[k] for node in outputs]
        expected = (rows.evaluate(outputs, x + move, b) - rows.evaluate(outputs, x - move, b)) / 2e-6
        np.testing.assert_allclose(rows.evaluate(slopes, x, b), expected, rtol=1e-5, atol=1e-6)


def test_an_error_in_a_users_function_passes_through_the_kernel():
    with pytest.raises(ZeroDivisionError):
        on_lanes(apply("call", effect(0), value=lambda x: 1 // 0), np.ones(3))
