"""The ways to a posterior or an evidence: NUTS, projection, quadrature and sequential Monte Carlo."""
