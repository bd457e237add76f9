"""Ordered probabilities of correlated binary outcomes (Gamrot 2013)."""

# Pickles of format 1 look for the result class here.
from ordjax._estimators.binary.deviance import Deviance, deviance
from ordjax._estimators.binary.mle import BinaryFit, BinarySummary, correlated_binary_mle

__all__ = ["BinaryFit", "BinarySummary", "Deviance", "correlated_binary_mle", "deviance"]
