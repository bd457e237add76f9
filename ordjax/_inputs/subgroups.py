"""The subgroups that `by` makes of a table's rows."""

from dataclasses import dataclass

import numpy as np

from ordjax._core.labels import Labels, tuples
from ordjax._inputs.columns import Column
from ordjax._inputs.groups import encode_groups


@dataclass(frozen=True)
class Subgroups:
    """Each row's subgroup `(n,)`, and the subgroups' labels in sorted order."""

    codes: np.ndarray
    labels: Labels


def split(by: list[Column]) -> Subgroups:
    """The subgroups that occur in these columns, which have no gaps."""
    encoded = [encode_groups(column, len(column.values), takes_text=True, as_given=True) for column in by]
    codes = np.ravel_multi_index([codes for codes, _ in encoded], [len(labels) for _, labels in encoded])
    codes, present = encode_groups(codes, len(codes))
    positions = np.unravel_index(present.values, [len(labels) for _, labels in encoded])
    parts = [labels.values[at] for (_, labels), at in zip(encoded, positions, strict=True)]
    names = tuple(column.name or "subgroup" for column in by)
    if len(by) == 1:
        return Subgroups(codes, Labels(names[0], parts[0]))
    return Subgroups(codes, Labels(", ".join(names), tuples(zip(*parts, strict=True)), levels=names))
