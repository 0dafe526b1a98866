"""The search for a good basin: varied starts raced on a sample, then splits and merges."""

from rgmm.search.race import Search

__all__ = ["Search"]
