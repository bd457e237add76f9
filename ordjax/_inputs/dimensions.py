"""An xarray's dimensions by name. xarray itself is never imported."""

from collections.abc import Iterable
from typing import Any

from ordjax._backend.warn import warn
from ordjax._core.types import Fields
from ordjax._inputs.checks import check_integer
from ordjax._inputs.columns import is_xarray


def check_dates_last(values: Iterable[Any], core_axes: int = 1) -> None:
    """Warn of an xarray whose only dimension of dates is about to be taken for a part of the batch."""
    for cube in filter(is_xarray, values):
        indexes = {name: cube.indexes[name] for name in cube.dims if name in cube.indexes}
        dated = [name for name, x in indexes.items() if hasattr(x, "year")]
        if len(dated) == 1 and dated[0] not in cube.dims[-core_axes:]:
            return warn(
                f"The xarray has its dates along {dated[0]!r}, but is fitted along its last dimension, "
                f"{cube.dims[-1]!r}. Name the one that you mean, as in axis={dated[0]!r} or "
                f"groups={dated[0]!r}, or use transpose(..., {dated[0]!r}). To fit by position, call "
                "to_numpy()."
            )


def _laid_out(arguments: Fields, dims: list[str], along: str) -> Fields:
    """The arguments, with each xarray in the order `dims`. A vector `along` the ordered one stays so."""
    laid_out = dict(arguments)
    for name, x in arguments.items():
        if is_xarray(x) and x.dims not in ((), (along,)):
            if not set(x.dims) <= set(dims):
                raise ValueError(
                    f"{name} has the dimensions {x.dims}, and the data {dims}. Use xarray.broadcast."
                )
            laid_out[name] = x.expand_dims([dim for dim in dims if dim not in x.dims]).transpose(*dims)
    return laid_out


def find_axis(data: Any, axis: int | str, **others: Any) -> tuple[int, Fields]:
    """The position of `axis`, and the `others`. If it is a name, they match the data by name."""
    if not isinstance(axis, str):
        check_dates_last([data] if axis == -1 else ())
        return check_integer("axis", axis), others
    dims = list(data.dims) if is_xarray(data) else []
    if axis not in dims:
        raise ValueError(f"axis must be an integer, or a named dimension of the data, {dims}; got {axis!r}.")
    return dims.index(axis) - len(dims), _laid_out(others, dims, axis)


def with_coordinates(arguments: Fields, per_row: Iterable[str], core_axes: int = 1) -> Fields:
    """The arguments, with an xarray's coordinates in place of their names, and the rows along those."""
    cubes = [arguments[name] for name in per_row if is_xarray(arguments.get(name))]
    names = {name: arguments[name] for name in per_row if isinstance(arguments.get(name), str)}
    if not (cubes and names):
        check_dates_last(cubes, core_axes)
        return arguments
    cube, found = max(cubes, key=lambda x: x.ndim), {}
    for argument, name in names.items():
        if name.partition(".")[0] not in (*cube.dims, *cube.coords) or cube[name].ndim != 1:
            raise ValueError(
                f"{argument}={name!r} is no coordinate along one of {cube.dims}. Name one of those."
            )
        found[argument] = cube[name]
    (along,), dims = next(iter(found.values())).dims, list(cube.dims)
    dims.remove(along)
    dims.insert(cube.ndim - core_axes, along)
    return _laid_out(arguments | found, dims, along)
