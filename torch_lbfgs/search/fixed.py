"""Fixed steps, behind the interface of the Wolfe search."""

from torch_lbfgs.search.wolfe import Trial


class FixedStep:
    """Takes the step as given, and halves it only if the loss would rise or not be finite."""

    stuck = False

    def __init__(self, step: float, noise: float) -> None:
        self.step, self.noise = step, noise

    def accepts(self, trial: Trial) -> bool:
        if trial.finite and trial.change <= self.noise:
            return True
        self.step /= 2
        return False
