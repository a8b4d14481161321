"""Closure calls on small problems with known minima."""
