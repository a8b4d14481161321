"""Flat vectors, the kernels that multiply them, and a linear solver."""
