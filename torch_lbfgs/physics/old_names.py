"""Where pickles of earlier releases look for the classes of this package."""

import sys
from types import ModuleType

from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.physics.field import Field, Window, _Scale
from torch_lbfgs.physics.marching.result import MarchResult

_CLASSES: dict[str, dict[str, type]] = {
    "torch_lbfgs.field": {"Field": Field, "Window": Window, "_Scale": _Scale},
    "torch_lbfgs.collocation": {"_Collocation": Collocation},
    "torch_lbfgs.marching.result": {"MarchResult": MarchResult},
}

for _name, _classes in _CLASSES.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
