"""Whether the data can tell a model's columns apart, and orthonormal columns for those that they can."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ordjax._backend import Array
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.terms import SmoothTerm, Term

# A column of which less than this share is its own follows from the others.
_DEPENDENT = 3e-7
# Subtracting a factor's means leaves this many times the rounding.
_PROFILE_ROUNDING = 100
# The checks and the counts of ranks take cubic time in these numbers of levels.
_MAX_CHECKED, MAX_RANKED = 400, 4000

# A term's name, each row's level, and the number of levels.
_Part = tuple[str, np.ndarray, int]


def _refuse(names: Sequence[str]) -> None:
    names = list(dict.fromkeys(names))
    if len(names) == 1:
        raise ValueError(
            f"formula: {names[0]} is zero, or repeats itself, in the rows that are used. Drop it."
        )
    raise ValueError(
        f"formula: {', '.join(names[:-1])} and {names[-1]} are collinear, so the data cannot tell their "
        "effects apart. Drop one of them."
    )


def whitening(matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The `(p, p)` factor that makes the columns orthonormal on average over the rows, with 1 the first."""
    (rows, width), largest = matrix.shape, np.abs(matrix).max(axis=0)
    scale = np.where(largest > 0, largest, 1)
    triangle = np.linalg.qr(np.column_stack([matrix / scale, np.ones(rows)]), mode="r") / rows**0.5
    triangle = np.pad(triangle, [(0, width + 1 - len(triangle)), (0, 0)])
    spread = (matrix / scale).std(axis=0)
    for column in np.flatnonzero(np.abs(np.diagonal(triangle))[:-1] <= _DEPENDENT * spread + 1e-14)[
        :1
    ].tolist():
        shares = np.abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))
        _refuse(
            [names[i] for i in np.flatnonzero(shares > 1e-6 * shares.max(initial=0)).tolist()]
            + [names[column]]
        )
    if abs(triangle[width, width]) > _DEPENDENT:
        raise ValueError(
            "formula has no intercept, which it needs, since each effect is zero at its first value. Remove "
            'the "- 1" or "0 +".'
        )
    rotation = np.linalg.qr(triangle[:width, width:], mode="complete")[0]
    rotation = rotation * np.sign(rotation[:, 0] @ triangle[:width, width])
    return np.linalg.solve(triangle[:width, :width], rotation) / scale[:, None]


def _check_rank(
    matrix: np.ndarray, names: Sequence[str], parts: list[_Part], factor: _Part | None = None
) -> None:
    """Require independent columns, with one for each level but the first of each part and the `factor`."""
    is_constant = np.ptp(matrix, axis=0) == 0
    if is_constant.any():
        matrix = np.where(is_constant, 1, matrix - matrix.mean(axis=0))
    names = ["" if is_own else name for name, is_own in zip(names, is_constant, strict=True)]
    _, codes, sizes = zip(*parts, *filter(None, [factor]), strict=True)
    rows, weights = DesignRows.of(matrix / np.abs(matrix).max(axis=0), codes, sizes), np.ones(len(matrix))
    rows, gram, diagonal, *_ = profile_out(rows, None if factor is None else len(parts), weights)
    is_kept = diagonal > 0
    is_kept[: len(names)] &= ~is_constant | (factor is None)
    for levels in rows.split(is_kept)[1:]:
        levels[np.argmax(levels)] = False
    owners = np.array(names + [name for name, _, size in parts for _ in range(size)], object)[is_kept]
    scale = diagonal[is_kept] ** -0.5
    values, vectors = np.linalg.eigh(gram[np.ix_(is_kept, is_kept)] * scale * scale[:, None])
    if (is_null := values < _DEPENDENT**2 * (1 if factor is None else _PROFILE_ROUNDING)).any():
        involved = np.abs(vectors[:, is_null]).max(axis=1) > 1e-4
        _refuse([*filter(None, owners[involved]), *(factor or ())[:1]])


def _is_connected(one: _Part, other: _Part) -> bool:
    """Whether rows link all levels of two factors, which is when the data can tell those two apart."""
    from scipy.sparse import coo_array, csgraph

    size = one[2] + other[2]
    graph = coo_array((np.ones(len(one[1])), (one[1], one[2] + other[1])), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[0] == 1


def _null_space(matrix: Array) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= _DEPENDENT**2 * values[-1]]


def _obeys(term: Term, codes: np.ndarray, column: np.ndarray) -> bool:
    """Whether a column is a function of the term that has its shape, or the opposite one."""
    values = np.full(len(term.labels), np.nan)
    values[codes] = column
    if not np.array_equal(values[codes], column) or not np.ptp(column):
        return False
    if term.is_factor:
        return True
    if term.shape.order is not None:
        slack = np.diff(values[term.shape.order.covers(len(values))])
    else:
        slack = np.diff(np.diff(values) / np.diff(term.positions.values))  # type: ignore[union-attr]
        slack = np.where(np.abs(slack) * term.positions.values[-1] < 1e-7 * np.ptp(column), 0, slack)  # type: ignore[union-attr]
    return not ((slack > 0).any() and (slack < 0).any())


def check_terms(matrix: np.ndarray, names: Sequence[str], terms: Sequence[Term], rows: DesignRows) -> None:
    """Require shaped terms that the free columns, and each other, do not repeat.

    A term with a row or two at each level would follow from any column if it were free, and only its shape
    sets it apart. Such a term is refused only beside a column of that shape.
    """
    codes: Any = rows.codes
    called = [term.name if term.is_factor else f"the term in {term.name}" for term in terms]
    varies = np.flatnonzero(np.ptp(matrix, axis=0)).tolist()
    parts: list[_Part] = []
    factors: list[_Part] = []
    for index in np.argsort([len(term.labels) for term in terms], kind="stable"):
        term, own, counts = terms[index], codes[index], np.bincount(codes[index])
        if rows.shares[index] is not None:
            # Its columns join the free ones, or with a penalty those of their combinations that escape it.
            basis, penalty = rows.term_matrix(index), rows.penalties[index]
            free = np.eye(len(term.labels) - 1) if penalty is None else _null_space(penalty[1:, 1:])
            basis = basis[:, 1:] @ (term.spline.nodes[1:, None] if isinstance(term, SmoothTerm) else free)
            matrix, names = np.hstack([matrix, basis]), [*names, *[called[index]] * basis.shape[1]]
            whitening(matrix, names)
            continue
        if term.is_factor:
            factors.append((called[index], own, len(term.labels)))
            continue
        is_replicated = len(own) >= 4 * np.count_nonzero(counts) or not (counts == 1).any()
        if is_replicated and sum(size for *_, size in parts) + len(term.labels) <= _MAX_CHECKED:
            parts.append((called[index], own, len(term.labels)))
            continue
        for column in (column for column in varies if _obeys(term, own, matrix[:, column])):
            _refuse([names[column], called[index]])
    if parts:
        _check_rank(matrix, names, parts)
    for factor in factors:
        _check_rank(matrix, names, parts, factor)
    for one, other in itertools.combinations(factors, 2):
        if not _is_connected(one, other):
            _refuse([one[0], other[0]])
    for a, b in itertools.permutations(range(len(terms)), 2):
        is_chain = terms[b].positions is not None or getattr(terms[b].shape.order, "direction", False)
        is_chain = is_chain and rows.shares[a] is None and rows.shares[b] is None
        if terms[a].name == terms[b].name or (is_chain and _obeys(terms[a], codes[a], 1.0 * codes[b])):
            _refuse([called[a], called[b]])


def rank(columns: np.ndarray, codes: Sequence[np.ndarray], sizes: Sequence[int]) -> int:
    """That of the `columns` with an indicator for each level of each term."""
    from scipy import linalg, sparse

    rows, by_size = np.arange(len(columns)), np.argsort(sizes)
    indicators = [sparse.csc_array((np.ones(len(rows)), (rows, codes[i]))) for i in by_size]
    largest = indicators.pop() if indicators else sparse.csc_array((len(rows), 0))
    counts = largest.sum(axis=0)
    if np.count_nonzero(counts) == len(rows):
        return len(rows)
    rest = sparse.hstack([sparse.csc_array(columns), *indicators], format="csc")
    if rest.shape[1] > MAX_RANKED:
        raise ValueError(
            f"fit has {rest.shape[1]:,} parameters besides its largest term. Counting its degrees of freedom "
            f"takes cubic time, so the limit is {MAX_RANKED:,}. Round the terms' values to fewer levels."
        )
    gram, shared = (rest.T @ rest).toarray(), largest.T @ rest
    scale = np.where(np.diagonal(gram) > 1e-20 * len(rows), np.diagonal(gram), np.inf) ** -0.5
    gram = (gram - (shared.T @ (shared / np.maximum(counts, 1)[:, None])).toarray()) * scale * scale[:, None]
    own = linalg.lapack.dpstrf(gram, tol=1e-11)[2] if np.diagonal(gram).max() > 1e-11 else 0
    return int(np.count_nonzero(counts) + own)
