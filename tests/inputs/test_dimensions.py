"""An xarray's dimensions by name, and arrays that are not in memory."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax._inputs import columns

YEARS = pd.date_range("2000", periods=6, freq="YS")


@pytest.fixture
def maps():
    values = np.random.default_rng(0).normal(size=(6, 2, 3)) + np.arange(6)[:, None, None]
    return xr.DataArray(values, {"time": YEARS, "lat": [50, 40], "lon": [1, 2, 3]}, ("time", "lat", "lon"))


def last(maps):
    return np.moveaxis(maps.values, 0, -1)


PROJECTIONS = {
    "pava": lambda y, w, **axis: oj.pava(y, w, **axis),
    "project": lambda y, w, **axis: oj.project(y, w, order="unimodal", **axis),
    "starshaped": lambda y, w, **axis: oj.starshaped(y, w, **axis),
    "soft_rank": lambda y, w, **axis: oj.soft_rank(y, where=w > 0.3, **axis),
    "soft_sort": lambda y, w, **axis: oj.soft_sort(y, where=w > 0.3, **axis),
}


@pytest.mark.parametrize("name", PROJECTIONS)
def test_a_projection_along_a_named_dimension(maps, name):
    weights = abs(maps - 2).isel(lat=0).T
    expected = np.moveaxis(PROJECTIONS[name](last(maps), weights.values), -1, 0)
    assert_allclose(PROJECTIONS[name](maps, weights, axis="time"), expected)
    assert_allclose(PROJECTIONS[name](maps.values, weights.values.T[:, None], axis=0), expected)
    with pytest.warns(UserWarning, match="dates along 'time'.*last dimension, 'lon'"):
        PROJECTIONS[name](maps, abs(maps))
    with pytest.raises(ValueError, match="named dimension.*got 'year'"):
        PROJECTIONS[name](maps, weights, axis="year")


@pytest.mark.parametrize("name", PROJECTIONS)
def test_weights_whose_coordinates_run_the_other_way_warn(maps, name):
    for weights in (abs(maps).sortby("lat"), abs(maps)[::-1, 0, 0]):
        with pytest.warns(UserWarning, match="do not line up"):
            PROJECTIONS[name](maps, weights, axis="time")


@pytest.mark.filterwarnings("error")
def test_bounds_that_do_not_line_up_with_the_sorted_groups_warn(maps):
    with pytest.warns(UserWarning, match="another order"):
        oj.mle(maps[::-1], groups="time", lower=maps[::-1])
    with pytest.warns(UserWarning, match="do not line up"):
        oj.mle(maps, groups="time", upper=maps.sortby("lat"))
    fit = oj.mle(maps[::-1], groups="time", lower=maps)
    assert_allclose(fit.estimate, oj.pava(last(maps), lower=last(maps)), rtol=1e-6)


def test_periods_are_dates(maps):
    with pytest.warns(UserWarning, match="dates along 'time'"):
        oj.pava(maps.assign_coords(time=YEARS.to_period("Y")))


def test_the_remedy_for_an_empty_pixel(maps):
    maps[:, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"weights=~np.isnan\(y\)"):
        oj.mle(maps, groups="time")
    assert np.isnan(oj.mle(maps, groups="time", weights=~np.isnan(maps)).estimate).sum() == 6


@pytest.mark.filterwarnings("error")
def test_estimators_take_a_coordinate_and_keep_the_other_labels(maps):
    floor = maps.mean("time").T
    fit = oj.mle(maps, groups="time", lower=floor)
    assert_allclose(fit.estimate, oj.pava(last(maps), lower=floor.values.T[..., None]), rtol=1e-6)
    assert fit.to_frame().index.names == ["lat", "lon", "time"]
    test = oj.order_test(oj.mle(maps, groups="time.year"))
    assert_allclose(
        test.select((40, 3)).pvalue, oj.order_test(oj.mle(maps.values[:, 1, 2])).pvalue, rtol=1e-5
    )
    curves = oj.isotonic_curve("time", maps)
    assert_allclose(curves.select((40, 1))(YEARS), oj.pava(maps.values[:, 1, 0]), rtol=1e-6)
    assert_allclose(
        oj.convex_minorant("time", maps)[:, 1, 0], oj.convex_minorant(YEARS, maps.values[:, 1, 0])
    )
    several = oj.multivariate_mle(
        maps.transpose("time", "lon", "lat").assign_coords(half=("time", [0, 1] * 3)), groups="half"
    )
    assert several.estimate.shape == (3, 2, 2)
    with pytest.raises(ValueError, match="groups='year' is no coordinate"):
        oj.mle(maps, groups="year")


@pytest.mark.filterwarnings("error")
def test_each_remedy_for_dates_that_are_not_last(maps):
    with pytest.warns(UserWarning, match="groups='time'"):
        oj.mle(maps)
    assert_allclose(oj.mle(maps.transpose(..., "time")).estimate, oj.mle(maps, groups="time").estimate)
    assert_allclose(oj.mle(maps, groups="lon").estimate, oj.mle(maps.to_numpy()).estimate)


@pytest.mark.parametrize("function", [oj.pava, oj.soft_rank, oj.grenander, lambda y: oj.mle(y, scale=1)])
def test_a_huge_lazy_array_warns_before_it_is_loaded(function):
    def refuse(*_, **__):
        raise AssertionError("loaded")

    lazy = xr.DataArray(np.ones(3)).chunk().expand_dims(pixel=1).data
    huge = np.broadcast_to(lazy, (columns._HUGE_BYTES // 20, 3))
    with dask.config.set(scheduler=refuse), pytest.warns(UserWarning, match="1.2 GB.*apply_ufunc"):
        for array in (huge, xr.DataArray(huge)):
            with pytest.raises(AssertionError, match="loaded"):
                function(array)


def trend(y):
    """The recipe of the manual."""
    is_seen = ~np.isnan(y)
    if not is_seen.any():
        return np.full(y.shape[:-1], np.nan, np.float32)
    return np.asarray(oj.order_test(oj.mle(y, weights=is_seen)).pvalue, np.float32)


def check_recipe(maps, function):
    maps[:, 0, :2] = np.nan
    maps[2, 1, 1] = np.nan
    chunks = maps.chunk(time=-1, lat=1, lon=2)
    lazy = xr.apply_ufunc(
        function, chunks, input_core_dims=[["time"]], dask="parallelized", output_dtypes=[np.float32]
    )
    expected = oj.order_test(oj.mle(maps, groups="time", weights=maps.notnull())).pvalue
    assert lazy.chunks and np.isnan(expected).sum() == 2
    assert_allclose(lazy.compute(), expected, rtol=1e-6)


def test_the_recipe_for_dask(maps):
    check_recipe(maps, trend)


@pytest.mark.slow
def test_the_recipe_on_local_workers(maps):
    import sys

    import cloudpickle
    from distributed import Client, LocalCluster

    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Workers cannot import a test.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        check_recipe(maps, trend)
