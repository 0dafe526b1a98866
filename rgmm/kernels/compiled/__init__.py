"""The Numba kernel: the sums of `plain`, fused, on triangles only, and without the GIL.

A tile holds up to `TILE` rows with the row index innermost, one line for each coordinate, so
that every vector instruction works on several rows at once. Each sweep is compiled on first use.
"""
