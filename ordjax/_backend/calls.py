"""Which caller a public function has, and what follows from that.

A call is *plain* if its arguments are concrete, and the user has put none of its data on an accelerator or a
mesh. It runs in NumPy and float64, whatever JAX's settings and default device are, and only its result is
rounded. Any other call runs in JAX, in its data's type.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ordjax._backend import forks, meshes
from ordjax._backend.host import Array, Tree, float64_on_cpu, is_host_data, to_jax
from ordjax._backend.warn import warn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The loop steps that Python runs in about the time that XLA takes to compile a loop.
_STEP_BUDGET = 3000
# A step on this many entries takes about twice as long as one on none.
_ENTRIES_PER_STEP = 1000
# The shapes that a function remembers as too long for Python. It bounds the memory, and changes no result.
_MAX_REMEMBERED = 256
_NEVER_JAX = frozenset({np.ndarray, type(None), bool, int, float, str})


@dataclass
class _Plain:
    """A plain call in progress. Its results are committed to `device` if its data were."""

    device: object = None
    steps: float = 0
    can_compile: bool = False


class _TooManyStepsError(Exception):
    """The innermost `compiled` function should leave NumPy for XLA."""


_plain: ContextVar[_Plain | None] = ContextVar("ordjax_plain_call", default=None)
# For tests. False sends every `public` call to JAX, and True makes every call without tracers plain.
forced_plain: ContextVar[bool | None] = ContextVar("ordjax_forced_plain", default=None)


def on_host() -> bool:
    """Whether the code that is running belongs to a plain call."""
    return _plain.get() is not None


def by_caller(on_numpy: object, on_jax: object) -> property:
    """An attribute that is `on_numpy` within a plain call, and `on_jax` otherwise."""
    return property(lambda _: on_jax if _plain.get() is None else on_numpy)


def with_twin(
    twin: Callable[..., Any],
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Decorate an operation for JAX's arrays, in whose place a plain call runs `twin`."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        return functools.wraps(function)(
            lambda *a, **k: (function if _plain.get() is None else twin)(*a, **k)
        )

    return decorate


def _leaves(arguments: Iterable[Tree]) -> list[jax.Array]:
    """The JAX arrays among the arguments."""
    found: list[jax.Array] = []
    for argument in arguments:
        if type(argument) in _NEVER_JAX:
            continue
        parts = list(argument.values()) if isinstance(argument, dict) else argument
        found.extend(x for x in jax.tree.leaves(parts, is_leaf=_is_opaque) if isinstance(x, jax.Array))
    return found


def _plain_call(arrays: list[jax.Array]) -> _Plain | None:
    call, forced = _Plain(), forced_plain.get()
    for array in arrays:
        if isinstance(array, jax.core.Tracer):
            return None
        if is_host_data(array):
            if array.committed:
                (call.device,) = array.devices()
        # What JAX makes for a plain call on the way is no data of the user's.
        elif not forced and (len(array.devices()) > 1 or not (_is_setting(array) or on_host())):
            return None
    return call


def _is_setting(array: jax.Array) -> bool:
    """Whether `array` is one number or one random key, which JAX puts on its default device unasked."""
    return not array.ndim or (array.shape == (2,) and array.dtype == np.uint32)


def _is_opaque(node: Tree) -> bool:
    """Spares a long list the search for tracers. A dict is opened by hand, since its keys need not sort."""
    return isinstance(node, dict) or (type(node) is list and set(map(type, node)) <= {float, int, bool, str})


@contextlib.contextmanager
def _usual_modes() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.debug_nans(False):
        yield


def lenient(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Exempt a rule that JAX calls later from the user's strict modes, as `route` does a call.

    The formulas broadcast and promote as NumPy does, and compute NaN in branches that they discard.
    """
    return _usual_modes()(function)


class _Running:
    """The context of a plain call, or of a traced one for None."""

    def __init__(self, call: _Plain | None) -> None:
        if call is None:
            forks.require_xla()
        self._call = call
        # The formulas select from both branches of a `where`, as JAX has them do.
        self._errors = np.errstate(all="ignore")
        self._modes = _usual_modes() if call is None else None

    def __enter__(self) -> None:
        self._token = _plain.set(self._call)
        self._errors.__enter__()
        if self._modes is not None:
            self._modes.__enter__()

    def __exit__(self, *_: object) -> None:
        if self._modes is not None:
            self._modes.__exit__(None, None, None)
        self._errors.__exit__(None, None, None)
        _plain.reset(self._token)


def route(*arguments: Tree) -> contextlib.AbstractContextManager[None]:
    """The context in which to work on `arguments`: that of a plain call if they allow it."""
    return _Running(_plain_call(_leaves(arguments)))


def public(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function or method run within `route` of its arguments, on any mesh."""

    @functools.wraps(function)
    def routed(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        arrays = _leaves((*args, *kwargs.values()))
        call = None if forced_plain.get() is False else _plain_call(arrays)
        with _Running(call):
            if call is not None or not any(map(meshes.is_split, arrays)):
                return function(*args, **kwargs)
            leaves, structure = jax.tree.flatten((args, list(kwargs.values())), is_leaf=_is_opaque)

            def of_leaves(leaves: list[Tree]) -> _Result:
                own, values = jax.tree.unflatten(structure, leaves)
                return function(*own, **dict(zip(kwargs, values, strict=True)))  # type: ignore[arg-type]

            return meshes.on_auto_axes(of_leaves, leaves)

    return routed


def working_type(dtype: DTypeLike) -> np.dtype:
    """The float type in which to compute a result of type `dtype`."""
    return np.dtype(np.float64 if on_host() else jax.dtypes.canonicalize_dtype(dtype))


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def _to_numpy(leaf: Any) -> Any:
    is_numeric = isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(leaf) if is_numeric else leaf


def in_working_type(tree: Tree, dtype: DTypeLike) -> Tree:
    """What a result of type `dtype` keeps, as arrays that the current caller can compute with."""
    dtype = working_type(dtype)

    def convert(leaf: Array) -> Array:
        leaf = _to_numpy(leaf) if on_host() else jnp.asarray(leaf)
        return leaf.astype(dtype) if _is_float(leaf) and leaf.dtype != dtype else leaf

    return jax.tree.map(convert, tree)


def _rounded(array: np.ndarray, dtype: np.dtype, name: str | None) -> np.ndarray:
    if array.dtype == dtype:
        return array
    try:
        with np.errstate(over="raise", under="raise"):
            return array.astype(dtype, copy=False)
    except FloatingPointError:
        largest, info = float(np.abs(array[np.isfinite(array)]).max()), jnp.finfo(dtype)
    if name is not None and not float(info.tiny) <= largest <= float(info.max):
        warn(
            f"{name} reaches {largest:.3g}, which is too {'small' if largest < 1 else 'large'} for the "
            f"result's type, {dtype}. Change the units, or get float64 results: "
            'jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
        )
    with np.errstate(all="ignore"):
        return array.astype(dtype)


def deliver(tree: Tree, dtype: DTypeLike, name: str | None = None) -> Tree:
    """The arrays as the user gets them: JAX arrays, with floats of `dtype`.

    If they have a `name`, a plain call warns when they lie outside the range of that type.
    """
    call, dtype = _plain.get(), np.dtype(jax.dtypes.canonicalize_dtype(dtype))

    def convert(leaf: Array) -> Array:
        if call is None:
            return leaf.astype(dtype) if _is_float(leaf) and leaf.dtype != dtype else leaf
        array = np.asarray(leaf)
        return to_jax(_rounded(array, dtype, name) if array.dtype.kind == "f" else array, call.device)

    return convert(tree) if type(tree) is np.ndarray else jax.tree.map(convert, tree)


def on_xla(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call code that only JAX can run. A plain call runs it on the CPU in float64, and gets NumPy arrays."""
    if not on_host():
        return function(*args, **kwargs)
    with _Running(None), jax.core.eval_context(), float64_on_cpu():
        return jax.tree.map(_to_numpy, function(*args, **kwargs))


def spend(steps: float, state: Tree) -> None:
    """Count steps of a Python loop over the arrays in `state` against the budget of a plain call."""
    call = _plain.get()
    if call is not None:
        entries = max((getattr(leaf, "size", 0) for leaf in jax.tree.leaves(state)), default=0)
        call.steps += steps * (1 + entries / _ENTRIES_PER_STEP)
        if call.can_compile and call.steps > _STEP_BUDGET:
            raise _TooManyStepsError


def _signature(arguments: Tree) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *(leaf.shape if hasattr(leaf, "shape") else leaf for leaf in leaves)


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`jax.jit`, except that a plain call runs the function as it stands, in NumPy.

    If the function's own loops then take too many steps for Python, it starts again, compiled in float64.
    Later calls with those shapes go there at once.
    """
    if function is None:
        return functools.partial(compiled, **options)
    jitted, too_long = jax.jit(function, **options), set[Hashable]()

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        outer = _plain.get()
        if outer is None:
            return jitted(*args, **kwargs)
        can_compile = not forks.has_lost_xla()
        if not (can_compile and too_long and _signature((args, kwargs)) in too_long):
            token = _plain.set(inner := _Plain(outer.device, can_compile=can_compile))
            try:
                return function(*args, **kwargs)
            except _TooManyStepsError:
                if len(too_long) >= _MAX_REMEMBERED:
                    too_long.clear()
                too_long.add(_signature((args, kwargs)))
            finally:
                _plain.reset(token)
                outer.steps += inner.steps
        return on_xla(jitted, *args, **kwargs)

    return run


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp`, whose rule a plain call has no use for."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs) if on_host() else super().__call__(*args, **kwargs)

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Any:
        return super().defjvp(lenient(jvp), symbolic_zeros)


class custom_vmap(jax.custom_batching.custom_vmap):
    """`jax.custom_batching.custom_vmap`, whose rule a plain call has no use for."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs) if on_host() else super().__call__(*args, **kwargs)

    def def_vmap(self, vmap_rule: Callable[..., Any]) -> Any:
        return super().def_vmap(lenient(vmap_rule))
