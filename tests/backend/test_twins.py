"""Each name of `xp` and `ops` gives in a plain call what it gives in JAX."""

import functools

import jax
import numpy as np
import pytest

from ordjax._backend import names, ops, route, xp

pytestmark = pytest.mark.x64

X = np.array([[0.3, -1.5, 2.5, 0.3], [4.0, 0.0, -0.2, 1.0], [-3.0, 0.7, 0.5, 9.0]])
ODD = np.array([np.nan, np.inf, -np.inf, 0.0, -2.5, 0.5, 1.0, 30.0])
ROW, SQUARE, INDEX = X[1], X @ X.T, np.array([-9, -1, 0, 2, 7], np.int32)


def given(*args, **kwargs):
    return lambda function: function(*args, **kwargs)


def updates(at):
    return [
        [getattr(at(ROW)[INDEX[1:4]], how)(ODD[4:7]) for how in ("set", "add", "min", "max")],
        [at(ROW)[INDEX].add(1.0, mode="drop", wrap_negative_indices=wraps) for wraps in (True, False)],
        [at(ROW)[INDEX].get(mode="clip", wrap_negative_indices=wraps) for wraps in (True, False)],
        at(X)[:, 1].get(),
    ]


def at_each_index(call):
    return lambda function: [call(function, index) for index in INDEX]


# Names that share a case, and how the case uses one.
XP = {
    "inf nan": lambda value: value,
    "bool_ int32": given(3),
    "finfo": lambda finfo: finfo(np.float32).eps,
    "issubdtype": given(jax.numpy.bfloat16, np.floating),
    "result_type": lambda result_type: result_type(X, np.float32).itemsize,
    "arange eye zeros ones": given(3),
    "linspace": given(0, 1, 5),
    "full": given((2, 3), 1.5),
    "abs sign floor ceil round sqrt square exp exp2 expm1 log log2 log1p sinh cosh tanh arcsinh": given(ODD),
    "nan_to_num isnan isinf isfinite nanmedian sort argsort": given(ODD),
    "maximum minimum fmax fmin greater greater_equal logical_and logical_or add multiply": given(
        ODD, ODD[:, None]
    ),
    "hypot logaddexp power append outer": given(X + 4, X),
    "divmod": given(INDEX, 4),
    "ndim array asarray zeros_like ones_like flip ravel atleast_1d diag diagonal tril triu lexsort": given(X),
    "all any sum mean max min ptp argmax argmin median cumsum diff": given(X, axis=1),
    "full_like pad repeat tile roll expand_dims": given(ROW[:, None], 2),
    "concatenate stack block": given([X, -X]),
    "squeeze": given(X[None]),
    "split": given(ROW, 2),
    "moveaxis swapaxes": given(X, 0, 1),
    "broadcast_to": given(ROW, X.shape),
    "broadcast_arrays": given(ROW, X),
    "take": given(X, INDEX[1:4], axis=1),
    "take_along_axis": lambda take: [
        take(X, INDEX[None], 1, mode="clip", wrap_negative_indices=wraps) for wraps in (True, False)
    ],
    "where": given(X > 0, X, 0),
    "clip": lambda clip: [clip(ODD, 0, 1), clip(ODD, max=1), clip(ODD, 2, 1)],
    "quantile": given(X, 0.3),
    "searchsorted": given(np.sort(ROW), X, side="right"),
    "interp": given(X, np.sort(ROW), ROW),
    "matmul": given(X, X.T, precision="highest"),
    "einsum": given("ij,kj,k->i", X, X, ROW[:3], precision="highest"),
    "vectorize": lambda vectorize: vectorize(lambda a, b: a @ b, signature="(n),(n)->()")(X, ROW),
    "linalg.cholesky": given(np.stack([SQUARE, -SQUARE])),
    "linalg.inv linalg.pinv linalg.matrix_rank": given(SQUARE),
    "linalg.slogdet": lambda slogdet: tuple(slogdet(-SQUARE)),
    "linalg.eigh": lambda eigh: [abs(part) for part in eigh(SQUARE)],
    "linalg.qr": lambda qr: abs(qr(X.T, mode="r")),
    "linalg.solve": given(SQUARE, X),
}
OPS = {
    "while_loop": given(lambda x: x.sum() < 99, lambda x: 2 * x, ROW),
    "fori_loop": given(1, 4, lambda index, x: x * index + 1, ROW),
    "scan": given(lambda total, x: (total + x, total), ROW, X, reverse=True, unroll=2),
    "map": given(lambda x: x.cumsum(), X, batch_size=2),
    "vmap": lambda vmap: vmap(lambda a, b: a * b.sum(), (1, None), 1)(X, ROW),
    "cond": lambda cond: [cond(flag, lambda x: x, lambda x: -x, X) for flag in (True, False)],
    "platform_dependent": given(X, cpu=lambda x: 2 * x, default=lambda x: x + x),
    "stop_gradient optimization_barrier rsqrt sigmoid": given(ODD),
    "erfc ndtr log_ndtr ndtri": lambda function: [function(ODD), function(ODD[5:6]), function(X)],
    "lgamma digamma": lambda function: [function(X + 3.5), function(np.linspace(0.1, 9, 20_001))],
    "softmax": given(400 * X, axis=0),
    "logsumexp": lambda f: [f(400 * X), f(X, 1, keepdims=True), f(ODD[:, None], axis=1)],
    "cumsum cummax cummin cumlogsumexp": lambda running: [running(X), running(X, 1, reverse=True)],
    "argmax argmin": given(X, 1, np.int32),
    "top_k": given(X, 3),
    "sort": given((np.sign(X), X), num_keys=1),
    "pad": given(X, 7.0, [(1, -1, 0), (-2, 3, 0)]),
    "at": updates,
    "one_hot": given(INDEX, 3, dtype=np.float64),
    "broadcasted_iota": given(np.int32, (2, 3, 4), 1),
    "bitcast_convert_type": given(X, np.int64),
    "dynamic_index_in_dim": at_each_index(lambda f, index: [f(X, index, 1), f(X, index, keepdims=False)]),
    "dynamic_update_index_in_dim": at_each_index(lambda f, index: f(X, -ROW, index, 0)),
    "dynamic_slice_in_dim": at_each_index(lambda f, index: f(X, index, 2, 1)),
    "dynamic_update_slice_in_dim": at_each_index(lambda f, index: f(X, -X[:2], index, 0)),
    "custom_linear_solve": given(lambda x: 2 * x, ROW, lambda _, x: x / 2, symmetric=True),
    "linalg.tridiagonal_solve": given(np.arange(4.0), ROW, np.arange(4.0)[::-1], X.T),
}
CASES = {
    f"{space}.{name}": case
    for space, table in (("xp", XP), ("ops", OPS))
    for group, case in table.items()
    for name in group.split()
}


def listed(prefix, space):
    for name, value in vars(space).items():
        if name == "linalg":
            yield from listed(f"{prefix}.linalg", value)
        elif not name.startswith("_"):
            yield f"{prefix}.{name}"


def test_every_name_has_a_case():
    assert {*listed("xp", names._Arrays), *listed("ops", names._Operations)} == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_a_twin_agrees_with_jax(name):
    def results():
        space, *path = name.split(".")
        return jax.tree.leaves(CASES[name](functools.reduce(getattr, path, {"xp": xp, "ops": ops}[space])))

    with route():
        found = results()
    for own, expected in zip(found, results(), strict=True):
        assert not isinstance(own, jax.Array)
        own, expected = np.asarray(own), np.asarray(expected)
        assert (own.shape, own.dtype.kind) == (expected.shape, expected.dtype.kind)
        np.testing.assert_allclose(own, expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("space", [xp, ops, xp.linalg])
def test_an_unlisted_name_says_how_to_add_it(space):
    with pytest.raises(AttributeError, match="names.py"):
        _ = space.sin


@pytest.mark.parametrize(
    "call",
    [
        lambda: ops.pad(ROW, 0.0, [(0, 0, 1)]),
        lambda: ops.at(ROW)[INDEX].get(mode="fill"),
        lambda: ops.at(ROW)[INDEX].get(fill_value=0),
        lambda: ops.at(ROW)[INDEX].set(0, mode="clip"),
        lambda: xp.take_along_axis(ROW, INDEX, 0, mode="fill"),
        lambda: xp.take_along_axis(ROW, INDEX, 0, fill_value=0),
    ],
)
def test_a_twin_refuses_what_it_cannot_honour(call):
    with route(), pytest.raises((NotImplementedError, TypeError)):
        call()
