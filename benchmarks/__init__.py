"""Each module here is a command, and so is each package with a __main__. See docs/benchmarks.md."""
