"""What a solver keeps between steps: saving it, and checking that it fits."""
