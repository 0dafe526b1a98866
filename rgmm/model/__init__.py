"""The mathematics of a mixture: its parameters, covariance types, densities, prior and M-step."""
