"""L-BFGS itself. Start with ``two_loop``."""
