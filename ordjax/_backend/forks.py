"""Notices a process that was forked after JAX had started.

A fork copies JAX's runtime without its threads, so in the child a compilation or a large transfer never ends.
There a plain call keeps to NumPy and the native kernel, and what needs XLA raises.
"""

import inspect
import os
import threading

import jax

_THREADS = "/proc/self/task"


def _jax_has_started() -> bool:
    """JAX has no public query for this, but once started it refuses to change its number of devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", -1 if count == 1 else 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _has_only_python_threads() -> bool:
    return os.path.isdir(_THREADS) and len(os.listdir(_THREADS)) <= threading.active_count()


def _before_fork() -> None:
    global _had_started
    _had_started = _had_started or _jax_has_started()


def _refuse_to_compile(event: str, *_: object, **__: object) -> None:
    """Stop our own uses of `jax.numpy`, as in the priors, just before they reach the compiler."""
    frame = inspect.currentframe() if event.endswith("jaxpr_to_mlir_module_duration") else None
    while frame is not None and (frame := frame.f_back) is not None:
        if frame.f_globals.get("__name__", "").startswith("ordjax."):
            require_xla()


def _in_child() -> None:
    global _is_lost
    if _had_started and not _is_lost:
        _is_lost = True
        jax.monitoring.register_event_duration_secs_listener(_refuse_to_compile)


# The hooks miss a fork that came before this import. A runtime without its threads gives that one away.
_had_started, _is_lost = _has_only_python_threads() and _jax_has_started(), False
_in_child()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def has_lost_xla() -> bool:
    """Whether this process was forked from one in which JAX had started."""
    return _is_lost


def require_xla() -> None:
    """Raise, with the remedy, where work for XLA would hang."""
    if _is_lost:
        raise RuntimeError(
            "This call needs JAX's compiler, which would hang here, because this process was forked after "
            'JAX had started. Start the workers afresh, with multiprocessing.get_context("spawn").Pool() or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
