"""Calling the user's closure: its gradients, its random numbers, and what it returns."""
