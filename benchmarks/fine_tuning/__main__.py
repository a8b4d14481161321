from benchmarks.harness.report import run_part

if __name__ == "__main__":
    run_part(__package__)
