"""The loss as a function of one flat vector."""
