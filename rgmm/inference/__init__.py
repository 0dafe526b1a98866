"""What comes after a fit: standard errors, a test for K, quantiles, and classes."""
