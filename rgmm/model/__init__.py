"""The mathematics of a mixture: covariance families, the objective and its manifold."""
