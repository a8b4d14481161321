"""Each module here is a command. docs/benchmarks.md lists them."""
