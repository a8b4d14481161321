"""The public classes, one to a file."""

import sys

from torch_lbfgs.frontend import plan

sys.modules[f"{__name__}.plan"] = plan  # where pickles of format 1 look for ``Plan``
