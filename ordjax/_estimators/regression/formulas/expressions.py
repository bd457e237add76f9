"""The Python code within a formula, such as `log(dose + 1)`, and its evaluation on pandas columns.

Only the formula's own text is evaluated. The names and labels of the data reach it as objects.
"""

import ast
import datetime
import functools
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from types import CodeType
from typing import Any

import numpy as np

_TEXT_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_STAND_IN = re.compile(r"_quoted_([0-9a-f]*)_")
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.BitXor: "xor"}
# Whole numbers of this size are about to overflow int64.
_LARGEST_INTEGER = 2.0**62
_DAY = np.timedelta64(1, "D")

State = dict[str, dict[Any, Any]]


def _stand_in(name: str) -> str:
    return f"_quoted_{name.encode().hex()}_"


def syntax(code: str) -> ast.expr:
    """The syntax tree of Python code, in which a name in backticks has become an identifier."""
    plain = _TEXT_OR_QUOTED_NAME.sub(lambda found: found[1] or _stand_in(found[2]), code)
    return ast.parse(plain.strip(), mode="eval").body


def text_of(node: ast.expr, quote: str = "") -> str:
    """The code of a syntax tree, with `quote` around each name that was in backticks."""
    return _STAND_IN.sub(lambda found: quote + bytes.fromhex(found[1]).decode() + quote, ast.unparse(node))


def _quoted_name(node: ast.AST) -> str | None:
    """The column that `Q("name")` stands for."""
    is_quote = isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args
    return str(node.args[0].value) if is_quote and isinstance(node.args[0], ast.Constant) else None  # type: ignore[attr-defined]


def names_in(code: str) -> tuple[list[str], list[str]]:
    """The names that the code reads, and those that it calls."""
    nodes = list(ast.walk(syntax(code)))
    called = [node.func for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    own = {node.arg for node in nodes if isinstance(node, ast.arg)}
    own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    read = [text_of(node) for node in names if node not in called and node.id not in own]
    return read + list(filter(None, map(_quoted_name, nodes))), [node.id for node in called]


class _Instrument(ast.NodeTransformer):
    """Sends each call through `Evaluation.call`, and arithmetic through `_arithmetic`."""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda | ast.comprehension | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node  # What is in it runs many times, and so has no one state.
        if (name := _quoted_name(node)) is not None:
            return ast.Name(_stand_in(name), ast.Load())
        key = text_of(node) if isinstance(node, ast.Call) else ""
        self.generic_visit(node)
        if isinstance(node, ast.Call):
            arguments = [ast.Constant(key), node.func, *node.args]
            return ast.Call(ast.Name("_call_", ast.Load()), arguments, node.keywords)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            arguments = [ast.Constant(_OPERATORS[type(node.op)]), node.left, node.right]
            return ast.Call(ast.Name("_arithmetic_", ast.Load()), arguments, [])
        return node


@functools.lru_cache(maxsize=256)
def _compiled(code: str) -> tuple[CodeType, bool]:
    """The instrumented code, and whether it indexes or loops, which may reach other rows."""
    tree = syntax(code)
    may_reach = any(isinstance(node, ast.Subscript | ast.comprehension) for node in ast.walk(tree)) or any(
        isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("np", "contr")
        for node in ast.walk(tree)
    )
    instrumented = ast.fix_missing_locations(ast.Expression(_Instrument().visit(tree)))
    return compile(instrumented, "<formula>", "eval"), may_reach


def _type_code(value: object) -> str:
    """NumPy's letter for the type of a number or an array."""
    return getattr(getattr(value, "dtype", None), "kind", {bool: "b", int: "i"}.get(type(value), "O"))


def _cast(value: Any, codes: str, dtype: type) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") and _type_code(value) in codes else value


def _arithmetic(name: str, left: Any, right: Any) -> Any:
    """The operator `name`, for which true and false are 1 and 0, and whole numbers never overflow."""
    apply, codes = getattr(operator, name), _type_code(left) + _type_code(right)
    if name == "xor":
        if codes != "bb":
            raise ValueError("In Python, ^ is the exclusive or. For a power, write **, as in I(x**2).")
        return apply(left, right)
    if not set(codes) <= set("biu"):
        return apply(left, right)
    rounded = apply(_cast(left, "biu", float), _cast(right, "biu", float))
    if np.any(abs(rounded) >= _LARGEST_INTEGER) or (name == "pow" and np.any(right < 0)):
        return rounded
    return apply(_cast(left, "biu", np.int64), _cast(right, "biu", np.int64))


def in_days(times: Any, state: dict[Any, Any]) -> np.ndarray:
    """Durations in days, or dates in days since the first one that `state` has met."""
    times = np.asarray(times.dt.tz_convert(None) if getattr(times.dtype, "tz", None) else times)
    if times.dtype.kind == "M":
        times = times - state.setdefault("first date", np.fmin.reduce(times))
    return times / _DAY


class Evaluation:
    """One evaluation of some code. An empty `state` is filled in, and a full one is used.

    The state holds what Formulaic's transforms keep, such as a spline's knots, and each single number that
    a call makes of whole columns, such as `age.mean()`.

    Attributes:
        is_by_row: Whether each row's value surely depends on that row and the state alone.
        is_invalid: Whether arithmetic made a NaN out of numbers, as the logarithm of a negative one does.
    """

    def __init__(
        self, code: str, columns: Mapping[str, Any], context: Mapping[str, Any], state: State
    ) -> None:
        from formulaic.transforms import TRANSFORMS

        program, may_reach = _compiled(code)
        self._state, self.is_invalid = state, False
        self._by_row = [function for name, function in TRANSFORMS.items() if name != "lag"]
        self._powers = [pow, np.power, np.square, TRANSFORMS["poly"]]
        self.is_by_row = not may_reach and not any(hasattr(value, "__len__") for value in context.values())
        names = {**TRANSFORMS, **context, **columns}
        names |= {_stand_in(name): value for name, value in {**context, **columns}.items()}
        with np.errstate(all="ignore", invalid="call", call=lambda *_: setattr(self, "is_invalid", True)):
            self.value = eval(program, names | {"_call_": self.call, "_arithmetic_": _arithmetic})

    def call(self, key: str, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        import pandas as pd

        if any(function is power for power in self._powers):
            arguments = tuple(_cast(argument, "biu", float) for argument in arguments)
        if getattr(function, "__is_stateful_transform__", False):
            state = self._state.setdefault(key, {})
            if arguments and _type_code(arguments[0]) in "mM":
                arguments = (in_days(arguments[0], state), *arguments[1:])
            return function(*arguments, _state=state, **options)
        if key not in self._state:
            value = function(*arguments, **options)
            is_time = isinstance(value, datetime.datetime | datetime.timedelta)
            if function is len or not (is_time or isinstance(value, numbers.Number | np.generic)):
                is_known = isinstance(function, np.ufunc) or any(function is x for x in self._by_row)
                self.is_by_row &= is_known
                return value
            plain = getattr(value, "to_pydatetime", None) or getattr(value, "to_pytimedelta", None)
            self._state[key] = {"value": value if plain is None else plain()}
        value = self._state[key]["value"]
        if isinstance(value, datetime.datetime | datetime.timedelta):
            return pd.Timestamp(value) if isinstance(value, datetime.datetime) else pd.Timedelta(value)
        return value
