"""Other models that give a direction to the line search."""
