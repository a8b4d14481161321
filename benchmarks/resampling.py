"""DeepXDE's Burgers set-up, with fixed points and with points drawn anew between steps.

As in its example: 2540 inner, 80 boundary and 160 initial points, widths 2-20-20-20-1, float32, and
15,000 steps of Adam before L-BFGS.
"""

import copy
import math
import os
from typing import Any

import numpy as np
import torch

from benchmarks.harness import report
from examples.burgers import VISCOSITY, exact_solution
from torch_lbfgs import LBFGS

ITERATIONS_A_STEP = 50


def burgers_data(dde: Any, distribution: str) -> Any:
    def residual(x: Any, u: Any) -> Any:
        u_x, u_t = (dde.grad.jacobian(u, x, j=axis) for axis in (0, 1))
        return u_t + u * u_x - VISCOSITY * dde.grad.hessian(u, x, i=0, j=0)

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.DirichletBC(domain, lambda x: 0, lambda x, on_boundary: on_boundary),
        dde.icbc.IC(domain, lambda x: -np.sin(math.pi * x[:, :1]), lambda x, at_start: at_start),
    ]
    return dde.data.TimePDE(domain, residual, conditions, 2540, 80, 160, distribution)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--adam-steps", type=int, default=15_000)
    parser.add_argument("--iterations", type=int, default=5000, help="of L-BFGS")
    args = parser.parse_args()
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_random_seed(0)
    start = dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal")
    model = dde.Model(burgers_data(dde, "Hammersley"), start)
    model.compile("adam", lr=1e-3, verbose=0)
    model.train(iterations=args.adam_steps, verbose=0)
    x, t, exact = (each.numpy().ravel() for each in exact_solution())

    report.print_machine(args.device)
    report.print_header("optimizer", "points", "loss", "error")
    for name, make in {"torch.optim.LBFGS": torch.optim.LBFGS, "LBFGS": LBFGS}.items():
        for anew in (False, True):
            net = copy.deepcopy(start)
            # Hammersley points, the default, come out the same at every draw.
            model = dde.Model(burgers_data(dde, "pseudo" if anew else "Hammersley"), net)
            optimizer = make(
                net.parameters(), 1, ITERATIONS_A_STEP, None, 0, 0, 100, "strong_wolfe"
            )
            model.compile(optimizer, verbose=0)
            callbacks = [dde.callbacks.PDEPointResampler(period=1)] if anew else []
            points = "drawn anew" if anew else "fixed"
            try:
                _, state = model.train(
                    args.iterations // ITERATIONS_A_STEP, callbacks=callbacks, verbose=0
                )
            except RuntimeError as failure:
                report.print_row(name, points, "raises", failure)
                continue
            error = np.linalg.norm(
                model.predict(np.stack([x, t], 1))[:, 0] - exact
            ) / np.linalg.norm(exact)
            report.print_row(
                name,
                points,
                f"{sum(state.loss_train):.1e}",
                f"{error:.1e}",
            )


if __name__ == "__main__":
    main()
