"""The fit in which each term is a free factor of merged levels, on which the intervals rest."""
