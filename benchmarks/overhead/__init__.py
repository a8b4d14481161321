"""The optimizer's own time and memory."""
