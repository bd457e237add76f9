"""Penalised splines, and the choice of their smoothness."""
