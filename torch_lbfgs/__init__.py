"""L-BFGS and the quasi-Newton family for PyTorch."""

from torch_lbfgs.chunks.full_batch import full_batch
from torch_lbfgs.optimizers.batched_lbfgs import BatchedLBFGS
from torch_lbfgs.optimizers.bfgs import BFGS
from torch_lbfgs.optimizers.conjugate_gradient import ConjugateGradient
from torch_lbfgs.optimizers.gauss_newton import GaussNewton
from torch_lbfgs.optimizers.lbfgs import LBFGS
from torch_lbfgs.optimizers.lbroyden import LBroyden
from torch_lbfgs.optimizers.lsr1 import LSR1
from torch_lbfgs.optimizers.newton_cg import NewtonCG
from torch_lbfgs.optimizers.partitioned import Partitioned
from torch_lbfgs.optimizers.trust_region import TrustRegion
from torch_lbfgs.physics import old_names as _old_names  # noqa: F401
from torch_lbfgs.physics.collocation import collocation
from torch_lbfgs.physics.derivatives import derivatives
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.marching.march import march
from torch_lbfgs.physics.solve import solve
from torch_lbfgs.physics.solving.result import SolveResult
from torch_lbfgs.solver.result import Result, Status

__version__ = "0.4.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "LSR1",
    "BatchedLBFGS",
    "ConjugateGradient",
    "Field",
    "GaussNewton",
    "LBroyden",
    "NewtonCG",
    "Partitioned",
    "Result",
    "SolveResult",
    "Status",
    "TrustRegion",
    "collocation",
    "derivatives",
    "full_batch",
    "march",
    "solve",
]
