"""L-BFGS and the quasi-Newton family for PyTorch."""

from torch_lbfgs.optimizers.lbfgs import LBFGS
from torch_lbfgs.solver.result import Result, Status

__all__ = ["LBFGS", "Result", "Status"]
