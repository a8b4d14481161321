"""The public classes: arguments, groups and checkpoints. No numerics."""
