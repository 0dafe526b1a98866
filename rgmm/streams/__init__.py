"""What `partial_fit` does: the start of a stream, its steps, and new searches within it."""
