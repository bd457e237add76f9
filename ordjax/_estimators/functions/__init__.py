"""What the estimators of curves and distributions share: sorted samples, and results that can be called."""
