"""The search for a good basin: varied starts raced on a sample, then splits and merges."""
