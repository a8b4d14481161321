"""What the public classes share: options, groups, checkpoints and ``step``. No numerics."""
