"""The only module that knows ArviZ, whose versions 0.23 and 1 build their containers differently."""

import importlib
import warnings
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import numpyro.distributions as dist

_Arrays = dict[str, np.ndarray]
# Names that ArviZ or the model's sites have taken, and that a coordinate therefore cannot have.
_RESERVED = {"chain", "draw", "sample", "observation", "pair", "."}
_RESERVED |= {
    "mean",
    "scale",
    "dependence",
    "size",
    "thresholds",
    "pattern_probs",
    "outcomes",
    "y",
    "log_prior",
}
# Those that break `arviz.summary`, by major version.
_IN_SUMMARY = {"0": {"metric", "hdi"}, "1": {"summary", "variable", "ci_bound", "label"}}

# ArviZ 1 loads NumPyro lazily. If the next import is of `numpyro.distributions`, that package is run twice,
# and the second copy lacks the submodule through which `numpyro.factor` works.
dist.distribution = importlib.import_module("numpyro.distributions.distribution")


def _arviz() -> tuple[ModuleType, str]:
    """ArviZ, and whether it behaves as version 0 or 1."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1 when imported, which users of ordjax need not act on.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz, "0" if arviz.__version__.startswith("0.") else "1"


def axis_names(names: Sequence[Hashable], others: Sequence[str] = ()) -> list[str]:
    """Distinct names that ArviZ and netCDF accept, as near to `names` as may be, and none of `others`."""
    chosen: list[str] = []
    taken = _RESERVED | _IN_SUMMARY[_arviz()[1]] | set(others)
    for given in names:
        name = str(given).replace("/", "_").replace("\0", "_") or "group"
        while name in taken:
            name += "_"
        chosen.append(name)
        taken.add(name)
    return chosen


def _storable(labels: np.ndarray) -> np.ndarray:
    """The labels as they are if netCDF has a type for them, and else as distinct texts."""
    if labels.dtype.kind in "mM":
        # xarray reads times back in nanoseconds, and to pandas 2 an index in another unit is a different one.
        nanoseconds = labels.astype(f"{labels.dtype.kind}8[ns]")
        return nanoseconds if np.array_equal(nanoseconds.astype(labels.dtype), labels) else labels
    if labels.dtype.kind != "O":
        return labels
    if len(set(map(type, labels))) == 1 and isinstance(labels[0], str | int | float | np.number):
        return labels
    texts = [str(label) for label in labels]
    return np.array(texts if len(set(texts)) == len(texts) else [repr(label) for label in labels])


def to_inference_data(
    groups: dict[str, _Arrays], coords: _Arrays, dims: dict[str, list[str]], attrs: dict[str, str]
) -> Any:
    """An `InferenceData` on ArviZ 0.23, and a `DataTree` on ArviZ 1. The posterior carries `attrs`."""
    arviz, version = _arviz()
    coords = {name: _storable(labels) for name, labels in coords.items()}
    if version == "0":
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
        if "log_prior" in groups:  # This version's `from_dict` passes over it.
            data.add_groups(log_prior=arviz.dict_to_dataset(groups["log_prior"], coords=coords, dims=dims))
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    data["posterior"].attrs.update(attrs)
    return data
