"""The paper's problem. Start at problem.py. Nothing here knows where rows or starts come from."""
