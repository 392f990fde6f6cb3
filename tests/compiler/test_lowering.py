"""The lowering against PyTensor's own Python implementation."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from calib.compiler.function import Function
from calib.compiler.kernel import Block, Kernel
from calib.compiler.translate import shape_of
from calib.support.compat import without_compilers

UNARY = [
    pt.tanh,
    pt.sin,
    pt.sigmoid,
    pt.softplus,
    pt.erf,
    pt.arctan,
    pt.abs,
    pt.neg,
    pt.sqr,
    lambda x: pt.exp(pt.cos(x)),
    lambda x: pt.log1p(x**2),
    lambda x: pt.sqrt(1 + x**2),
    lambda x: pt.gammaln(1.5 + pt.abs(x)),
    lambda x: (1 + x**2) ** 0.3,
    lambda x: pt.clip(x, -0.5, 0.7),
    lambda x: x * pt.sign(x) + pt.floor(x),
    lambda x: pt.log1mexp(-0.1 - x**2),
]
BINARY = [
    pt.add,
    pt.sub,
    pt.mul,
    lambda x, y: x / (1 + y**2),
    lambda x, y: pt.maximum(x, y + 0.1),
    lambda x, y: pt.minimum(x - 0.1, y),
    lambda x, y: pt.switch((x > 0.1) & ~(y >= 0.5), x * y, 0) * y,
]


def random_index(rng, shape):
    def entry(n):
        start = int(rng.integers(n))
        return [slice(None), slice(start, None), slice(None, None, -1), slice(0, None, 2), -start][
            rng.integers(5)
        ]

    index = [entry(n) for n in shape]
    if rng.random() < 0.4:
        axis = rng.integers(len(shape))
        index[axis] = rng.integers(-shape[axis], shape[axis], size=rng.integers(1, 6))
    return tuple(index)


def random_operation(rng, pool):
    x = pool[-1] if rng.random() < 0.5 else pool[rng.integers(len(pool))]
    shape = shape_of(x)

    def partner(shape):
        fitting = []
        for y in pool:
            other = shape_of(y)
            if len(other) <= len(shape) and all(
                m in (1, n) for m, n in zip(other[::-1], shape[::-1], strict=False)
            ):
                fitting.append(y)
        return fitting[rng.integers(len(fitting))]

    choice = rng.integers(13 if shape else 5)
    axis = int(rng.integers(len(shape))) if shape else 0
    if choice < 2:
        return UNARY[rng.integers(len(UNARY))](x)
    if choice < 5:
        return BINARY[rng.integers(len(BINARY))](x, partner(shape))
    if choice == 5:
        reduction = [pt.sum, pt.mean, pt.max, pt.prod][rng.integers(4)]
        return reduction(pt.tanh(x), axis=axis, keepdims=bool(rng.integers(2)))
    if choice == 6:
        return x.dimshuffle(rng.permutation(len(shape)).tolist())
    if choice == 7:
        return x[random_index(rng, shape)]
    if choice == 8:
        part = x[random_index(rng, shape)]
        return pt.inc_subtensor(part, partner(shape_of(part)))
    if choice == 9:
        return pt.concatenate([x, pt.broadcast_to(partner(shape), shape)], axis=axis)
    if choice == 10:
        return x @ pt.constant(rng.normal(size=(shape[-1], rng.integers(1, 20))) / shape[-1])
    if choice == 11:
        return x.reshape(tuple(rng.permutation(shape).tolist()))
    return pt.cumsum(x, axis=axis) / shape[axis]


def random_graph(seed):
    rng = np.random.default_rng(seed)
    a, b, c = (int(n) for n in rng.choice([2, 3, 5, 8, 19, 33], 3))
    shapes = [(), (c,), (b, 1), (b, c), (min(a, 5), b, c)]
    inputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
    pool = list(inputs)
    while len(pool) < 22:
        result = random_operation(rng, pool)
        if np.prod(shape_of(result)) < 6000:
            pool.append(pt.specify_shape(result, shape_of(result)) if result.ndim else result)
    outputs = pool[-4:]
    cost = sum((output * rng.normal(size=shape_of(output))).sum() for output in outputs)
    outputs += pytensor.grad(cost, inputs, disconnected_inputs="ignore")
    return inputs, outputs, [rng.normal(size=shape) for shape in shapes]


def by_pytensor(inputs, outputs, values):
    with without_compilers():  # For the operations that have a graph inside them.
        mode = Mode(linker="py", optimizer="minimum_compile")
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")(*values)


def run_kernel(inputs, outputs, values):
    """Call a kernel as the driver does. Kernels use wider vectors than functions."""
    import ctypes

    kernel = Kernel({"state": Block(inputs), "context": Block()}, outputs)
    code, work = kernel.addresses()
    state = np.concatenate([np.ravel(value) for value in values])
    result = np.full(sum(int(np.prod(shape_of(output))) for output in outputs), np.nan)
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(code)
    call(state.ctypes.data, 0, 0, result.ctypes.data, 0, work)
    return result


@pytest.mark.parametrize("seed", range(60))
def test_generated_graphs_and_their_gradients_match_pytensor(seed):
    inputs, outputs, values = random_graph(seed)
    expected = by_pytensor(inputs, outputs, values)
    for ours, theirs in zip(Function(inputs, outputs)(*values), expected, strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)


@pytest.mark.filterwarnings("error::calib.CalibWarning")
@pytest.mark.parametrize("seed", range(100, 120))
def test_generated_kernels_match_pytensor_without_the_fallback(seed):
    inputs, outputs, values = random_graph(seed)
    expected = np.concatenate([np.ravel(v) for v in by_pytensor(inputs, outputs, values)])
    np.testing.assert_allclose(run_kernel(inputs, outputs, values), expected, rtol=1e-9, atol=1e-10)


x, i = pt.tensor("x", shape=(5,)), pt.tensor("i", shape=())
KNOTS = np.array([0.0, 0.4, 1.1, 3.0, 4.0])


@pytest.mark.filterwarnings("error::calib.CalibWarning")
@pytest.mark.parametrize(
    "expression",
    [
        x[i.astype("int64")],
        x[-i.astype("int64")],
        pt.outer(x, x)[1:, pt.stack([i, i - 2]).astype("int64")],
        pt.set_subtensor(x[1:3], i),
        pt.set_subtensor(x[np.array([4, 0, 1])], x[:3] ** 2),
        pt.interp(i, KNOTS, x),
        pt.gammainc(2.5, x) + pt.gammaincc(0.7, x),
        pt.erfcx(x) + pt.erfinv(x / 9) + pt.erfcinv(x / 9),
        (x * i) % 0.7 + (x * i) // 0.7,
        pt.einsum("i,j->j", x, x),
        pt.logsumexp(x),
        pt.split(x * i, [2, 3], n_splits=2)[1],
        pt.repeat(x, 2) * pt.tile(x, 2),
    ],
    ids=range(13),
)
def test_particular_operations_match_pytensor(expression):
    outputs = [expression, *pytensor.grad((expression**2).sum(), [x], disconnected_inputs="ignore")]
    values = [np.array([0.3, 1.9, 0.8, 2.2, 1.5]), np.array(2.3)]
    expected = np.concatenate([np.ravel(v) for v in by_pytensor([x, i], outputs, values)])
    np.testing.assert_allclose(run_kernel([x, i], outputs, values), expected, rtol=1e-9)


def test_an_index_out_of_range_reads_nan_instead_of_other_memory():
    function = Function([x, i], [x[i.astype("int64")]])
    assert function(np.arange(5.0), 4)[0] == 4
    assert all(np.isnan(function(np.arange(5.0), bad)[0]) for bad in (5, -6, 1e18, np.nan))


def test_a_guarded_logarithm_has_a_finite_gradient_where_it_is_guarded():
    gradient = pytensor.grad(pt.switch(x > 0, pt.log(x), 0).sum(), x)
    (result,) = Function([x], [gradient])(np.array([0, 1, 2, -1, 4.0]))
    np.testing.assert_allclose(result, [0, 1, 0.5, 0, 0.25])


def test_a_function_runs_operations_that_it_cannot_lower_and_survives_pickling():
    matrix = pt.outer(x, x) + pt.eye(5)
    function = Function([x], [pt.linalg.solve(matrix, pt.sort(x)) * 2])
    values = np.array([3.0, 1, 2, 5, 4])
    expected = 2 * np.linalg.solve(np.outer(values, values) + np.eye(5), np.sort(values))
    np.testing.assert_allclose(function(values)[0], expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(function))(values)[0], expected)


def test_a_damaged_or_unwritable_cache_does_no_harm(tmp_path, monkeypatch):
    monkeypatch.setenv("CALIB_CACHE", str(tmp_path))
    assert Function([i], [i * 7])(2)[0] == 14
    (entry,) = (tmp_path / "compiled").iterdir()
    entry.write_bytes(entry.read_bytes()[:-40])
    assert Function([i], [i * 7])(3)[0] == 21
    monkeypatch.setenv("CALIB_CACHE", str(entry))
    assert Function([i], [i * 7])(4)[0] == 28
