"""From checked settings and checked rows to a fitted mixture."""
