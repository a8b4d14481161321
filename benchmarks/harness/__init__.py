"""Running optimizers alike, and counting, timing and printing what they do."""
