"""Ranks that must stay in step, and parameters that are sharded among them."""
