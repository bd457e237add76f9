"""Sequential Monte Carlo, for an order that is no chain and for estimates that are correlated."""
