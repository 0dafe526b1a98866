"""The search for a start: EM from several k-means runs on a sample, then splits and merges.

Covariances are shrunk throughout, and candidates are ranked by evidence, not by likelihood.
`search.Search` is what the rest of the package calls.
"""
