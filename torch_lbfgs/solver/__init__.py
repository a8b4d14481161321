"""The one loop that serves every method, its stopping tests and its report."""
