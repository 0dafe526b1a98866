"""The search for the right clusters: varied starts raced on a sample, then splits and merges.

Covariances are shrunk throughout, and candidates are ranked by evidence, not by likelihood.
"""
