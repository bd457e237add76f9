"""The adapter, under scikit-learn's own tests and inside its tools."""

import importlib
import inspect
import subprocess
import sys

import jax
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import isotonic
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_param_validation

from ordjax.sklearn import IsotonicRegression

THEIRS = importlib.import_module("sklearn.tests.test_isotonic")


def their_cases():
    """Each of their tests that builds the class, with each set of its arguments."""
    for name, test in vars(THEIRS).items():
        if name.startswith("test_") and "IsotonicRegression" in test.__code__.co_names:
            cases = [{}]
            for mark in getattr(test, "pytestmark", []):
                if mark.name == "parametrize":
                    names = [part.strip() for part in mark.args[0].split(",")]
                    rows = [row if len(names) > 1 else [row] for row in mark.args[1]]
                    cases = [case | dict(zip(names, row, strict=True)) for case in cases for row in rows]
            yield from (pytest.param(test, case, id=f"{name}{i or ''}") for i, case in enumerate(cases))


def test_their_tests_are_found_and_the_arguments_are_theirs():
    assert len(list(their_cases())) >= 30
    for method in ("__init__", "fit"):
        ours, theirs = (
            {
                name: (p.kind, p.default)
                for name, p in inspect.signature(getattr(kind, method)).parameters.items()
            }
            for kind in (IsotonicRegression, isotonic.IsotonicRegression)
        )
        assert ours == theirs


@pytest.mark.filterwarnings("ignore:Confidence interval of the Spearman")
@pytest.mark.parametrize("x64", [False, True], ids=["default", "x64"])
@pytest.mark.parametrize(("test", "arguments"), list(their_cases()))
def test_scikit_learns_own(test, arguments, x64, monkeypatch):
    monkeypatch.setattr(THEIRS, "IsotonicRegression", IsotonicRegression)
    with jax.enable_x64(x64):
        test(**arguments)


def table():
    rng = np.random.default_rng(0)
    x = 1.7e9 + rng.integers(0, 200, 300)
    return pd.DataFrame({"time": x}), np.sqrt(x.max() - x) + rng.normal(size=300), rng.integers(0, 4, 300)


def test_a_grid_search_of_a_pipeline_finds_what_theirs_does(tmp_path):
    X, y, weights = table()
    grid = {"isotonicregression__increasing": [True, "auto"], "isotonicregression__y_max": [None, 10]}
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), kind(out_of_bounds="clip")), grid, cv=KFold(3)).fit(
            X, y, isotonicregression__sample_weight=weights
        )
        for kind in (IsotonicRegression, isotonic.IsotonicRegression)
    )
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"], atol=1e-12)
    joblib.dump(ours, tmp_path / "search")
    assert_allclose(joblib.load(tmp_path / "search").predict(X), theirs.predict(X), rtol=1e-12)
    assert not jax.config.jax_enable_x64


def test_fitted_attributes_and_frames():
    X, y, weights = table()
    ours, theirs = (
        kind(increasing=False, y_min=2).fit(X, y, weights)
        for kind in (IsotonicRegression, isotonic.IsotonicRegression)
    )
    assert set(vars(ours)) == set(vars(theirs))
    assert_array_equal(ours.X_thresholds_, theirs.X_thresholds_, strict=True)
    assert_allclose(ours.y_thresholds_, theirs.y_thresholds_, rtol=1e-14)
    assert ours.predict(X).flags.writeable
    assert list(ours.set_output(transform="pandas").transform(X)) == ["isotonicregression0"]


def test_tiny_float32_scores_stay_apart():
    scores = np.float32([1e-9, 1e-8, 1e-7])
    assert_array_equal(
        IsotonicRegression().fit_transform(scores, [0, 1, 2]), np.float32([0, 1, 2]), strict=True
    )


@pytest.mark.parametrize(
    "options", [{"increasing": "up"}, {"out_of_bounds": "wrap"}, {"y_min": 2, "y_max": 1}]
)
def test_bad_options_raise_in_fit(options):
    with pytest.raises(ValueError, match="must"):
        IsotonicRegression(**options).fit([1, 2], [1, 2])


def test_arguments_are_validated_as_theirs_are():
    check_param_validation("IsotonicRegression", IsotonicRegression())
    assert IsotonicRegression(y_max=jax.numpy.float32(1)).fit_transform([1, 2], [0, 2]).tolist() == [0, 1]


@pytest.mark.parametrize("name", ["y", "sample_weight"])
def test_a_column_is_refused_as_by_theirs_and_the_remedy_works(name):
    given = {"X": [1, 2, 3], "y": [3, 0, 5], "sample_weight": [1, 2, 1]}
    column = np.reshape(given[name], (3, 1))
    with pytest.raises(ValueError):
        isotonic.IsotonicRegression().fit(**given | {name: column})
    with pytest.raises(ValueError, match=f"{name} must be a 1D array.*numpy.ravel"):
        IsotonicRegression().fit(**given | {name: column})
    assert_allclose(IsotonicRegression().fit(**given | {name: np.ravel(column)}).predict([1, 3]), [1, 5])


@pytest.mark.slow
def test_it_fits_and_predicts_in_other_processes():
    X, y, _ = table()
    model = IsotonicRegression(increasing=False)
    fitted, predicted = joblib.Parallel(2)(
        [
            joblib.delayed(model.fit)(X, y),
            joblib.delayed(IsotonicRegression(increasing=False).fit(X, y).predict)(X),
        ]
    )
    assert_array_equal(fitted.predict(X), predicted)


@pytest.mark.slow
def test_scikit_learn_is_optional():
    code = "import sys; sys.modules['sklearn'] = None; from ordjax import *; import ordjax.sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install scikit-learn" in run.stderr
