"""Monotone curves against a covariate, and the calibration of forecasts."""

from ordjax._estimators.curves.calibration import Calibration, calibration
from ordjax._estimators.curves.curve import Curve, spline_of
from ordjax._estimators.curves.isotonic import curve_through, isotonic_curve

__all__ = ["Calibration", "Curve", "calibration", "curve_through", "isotonic_curve", "spline_of"]
