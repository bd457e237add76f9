"""A formula's text, split into its response, its shaped terms and its free terms."""

import ast
import builtins
import copy
import importlib
import inspect
import itertools
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ordjax._estimators.regression.formulas.expressions import names_in, syntax, text_of
from ordjax._estimators.regression.formulas.matrix import FormulaColumns
from ordjax._estimators.regression.formulas.variables import Variable

USAGE = (
    "Write increasing(x), decreasing(x), ordered(x, order), convex(x), concave(x) or smooth(x), or for "
    'instance concave(x, "increasing", smooth=True, reference=10).'
)
# What to write for R's functions, unless the caller has one of that name.
_FROM_R = {
    "offset": "Pass it as offset=, by a column's name or its values. For a Poisson offset(log(t)), you can "
    "also pass exposure=t.",
    "cbind": 'Write "successes ~ ...", with family="binomial" and the total as trials. Pass several '
    "responses as y.",
    "factor": "Write C(name) for a factor.",
}


class Request(NamedTuple):
    """A shaped term as it was written: `kind(variable, *arguments, **options)`."""

    kind: str
    variable: Variable
    arguments: tuple[object, ...]
    options: dict[str, object]


class Parsed(NamedTuple):
    """The parts of a formula, none of which has met the data yet."""

    response: Variable | None
    shaped: list[Request]
    free: FormulaColumns

    @property
    def variables(self) -> list[Variable]:
        """The free ones, those of the shaped terms, and then the response."""
        shaped = (request.variable for request in self.shaped)
        return [*self.free.variables.values(), *shaped, *filter(None, [self.response])]


def callers_names() -> dict[str, object]:
    """The variables of the nearest caller outside ordjax and JAX, which a formula may use."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("ordjax", "jax"):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def _variable(code: str, is_code: bool, available: list[str], context: Mapping[str, object]) -> Variable:
    """A name means a column if there is one, and else the caller's variable or one of Formulaic's."""
    from formulaic.transforms import TRANSFORMS

    if not is_code:
        return Variable(code, False, {code: None})
    (read, called), needs, own = names_in(code), [], {}
    for name in read + called:
        is_known = name in context or name in TRANSFORMS or hasattr(builtins, name)
        if name in called and name in _FROM_R and not callable(context.get(name)):
            raise ValueError(f"formula: {code} is not supported. {_FROM_R[name]}")
        if name in read and (name in available or not is_known):
            needs.append(name)
        elif name in context and (name not in TRANSFORMS or (name in called and callable(context[name]))):
            value = context[name]  # The caller may go on to change a list or an array.
            own[name] = copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value
    return Variable(code, True, dict.fromkeys(needs), own)


def _request(code: str, available: list[str], context: Mapping[str, object]) -> Request:
    call: Any = syntax(code)
    if not call.args:
        raise ValueError(f"formula: {code} has the wrong arguments. {USAGE}")
    is_code = not isinstance(call.args[0], ast.Name)
    variable = _variable(text_of(call.args[0], "`" * is_code), is_code, available, context)
    names = {"oj": importlib.import_module("ordjax"), "np": np, **context}

    def value_of(node: ast.expr) -> object:
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), names)
        except NameError as error:
            raise ValueError(f"formula: in {code}, {error}. Define it, or put a label in quotes.") from None

    options = {keyword.arg: value_of(keyword.value) for keyword in call.keywords}
    return Request(call.func.id, variable, tuple(map(value_of, call.args[1:])), options)


def _check_operators(tokens: list[Any]) -> None:
    """Refuse what Formulaic would read in another way than a user of R or Python means it."""
    for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if token.kind.value != "operator":
            continue
        if token.token in ("**", "^") and before.kind.value in ("name", "python"):
            name = (
                before.token
                if before.token.isidentifier() or before.kind.value == "python"
                else f"`{before}`"
            )
            raise ValueError(
                f"formula: {name}{token}{after} crosses a term with itself, which changes nothing. For a "
                f"power, write I({name}**{after})."
            )
        if "|" in token.token:
            raise ValueError(
                f"formula: ({before} {token} {after}) is a random effect, which regression does not fit. For "
                f'rows that depend on each other within each {after}, drop it and pass cluster="{after}".'
            )


def _terms(formula: str, for_dot: list[str]) -> tuple[Any, Any]:
    """The terms of the two sides. A dot stands for those of `for_dot` that are not on the left."""
    from formulaic import Formula, SimpleFormula, errors
    from formulaic.parser.algos import tokenize

    try:
        _check_operators(list(tokenize(formula)))
        parsed: Any = Formula(formula, _context={"__formulaic_variables_available__": for_dot})
    except (errors.FormulaicError, SyntaxError) as error:
        words = [word for word in re.findall(r"[\w.]+", formula) if keyword.iskeyword(word.partition(".")[0])]
        advice = f' Write C(x) for a factor, and Q("{words[0]}") for a column of that name.' if words else ""
        raise ValueError(f"formula could not be read: {str(error).rstrip('.')}.{advice}") from None
    left, right = getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed)
    if not isinstance(right, SimpleFormula) or len(left) > 1 or isinstance(left, tuple):
        raise ValueError("formula must have one response and one right side. Pass several responses as y.")
    return left, right


def parse(
    formula: str,
    shapes: Collection[str],
    available: list[str],
    not_for_dot: list[str],
    context: Mapping[str, object],
) -> Parsed:
    """The parts of `formula`, for a table with the columns `available`, some of which are `not_for_dot`.

    A call of one of the `shapes` is a shaped term.
    """
    if not isinstance(formula, str):
        raise ValueError(f'formula must be text, such as "y ~ increasing(x)"; got {type(formula).__name__}.')

    for name in (name for name in available if "." in name and name.partition(".")[0] not in available):
        # To Python, a column such as Sepal.Length is an attribute.
        pattern = rf"""("[^"]*"|'[^']*'|`[^`]*`)|(?<![\w.]){re.escape(name)}(?![\w.(])"""
        if name.replace(".", "_").isidentifier():
            formula = re.sub(pattern, lambda found: found[1] or f"`{found[0]}`", formula)

    # The caller's own function of this name comes first, as it did before there was such a term.
    shapes = [name for name in shapes if name != "smooth" or not callable(context.get(name))]

    def variable(factor: Any) -> Variable:
        return _variable(factor.expr, factor.eval_method.value == "python", available, context)

    def is_shaped(factor: Any) -> bool:
        return factor.eval_method.value == "python" and bool(set(names_in(factor.expr)[1]) & set(shapes))

    left, right = _terms(formula, [name for name in available if name not in not_for_dot])
    response, shaped = None, []
    for term in left:
        if len(term.factors) > 1:
            raise ValueError(
                f"formula: the response {term} is an interaction. For a product, write I(a * b)."
            )
        response = variable(term.factors[0])
    for term in (term for term in right if any(map(is_shaped, term.factors))):
        call = syntax(term.factors[0].expr) if len(term.factors) == 1 else None
        if not isinstance(call, ast.Call) or ast.unparse(call.func) not in shapes:
            raise ValueError(
                f"formula: in {term}, a shaped term is part of another, but it must stand alone. For an "
                "effect that differs between subgroups, use by."
            )
        shaped.append(_request(term.factors[0].expr, available, context))
    if "." in formula:  # A dot means the other columns, so not those that have a shape.
        taken = {*not_for_dot, *itertools.chain(*(request.variable.kinds for request in shaped))}
        right = _terms(formula, [name for name in available if name not in taken])[1]
    free = [term.factors for term in right if not any(map(is_shaped, term.factors))]
    variables = {x.expr: variable(x) for x in itertools.chain(*free) if x.eval_method.value != "literal"}
    needs = {name: None for x in (*variables.values(), *(own.variable for own in shaped)) for name in x.kinds}

    def with_needs(x: Variable) -> Variable:
        """Only the other columns can show whether new rows are those of a caller's array."""
        has_array = any(getattr(own, "shape", ()) and not inspect.ismodule(own) for own in x.context.values())
        return replace(x, kinds=x.kinds | needs) if has_array else x

    variables = {name: with_needs(x) for name, x in variables.items()}
    shaped = [request._replace(variable=with_needs(request.variable)) for request in shaped]
    terms = tuple(tuple(factor.expr for factor in factors) for factors in free)
    return Parsed(response, shaped, FormulaColumns(terms, variables))
