"""One pass of the user's ``loss_fn`` over chunks of the data."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.means import MeanCheck
from torch_lbfgs.closures.sizes import Size, Sizes, count_examples
from torch_lbfgs.closures.warning import warn_at_users_line

_WRONG_SIZE = (
    "full_batch weighs each chunk by its number of examples, but loss_fn averages over something "
    "else: {}. So this is not the mean over all the data. Pass size=, a function of the chunk that "
    "gives what loss_fn divides by, such as its labelled tokens or the sum of its class weights."
)
_BACKWARD = (
    "loss_fn called backward. Only return the loss: full_batch weighs each chunk's loss, and then "
    "calls backward itself."
)
_NO_DATA = (
    "chunks yielded no data. Check that the dataset is not empty, that drop_last has not dropped "
    "its only batch, that it can be read more than once, and that not every label is ignored."
)
_CANNOT_SKIP = (
    "A sharded model cannot skip a chunk that is empty, or whose loss is constant. Remove it."
)


class ChunkLosses:
    """Gives each chunk its loss and its weight, and explains the mistakes in either."""

    def __init__(self, loss_fn: Callable[[Any], Any], size: Size | None, may_skip: bool) -> None:
        self._loss_fn, self._may_skip, self._may_warn = loss_fn, may_skip, size is None
        self.sizes = Sizes(size or count_examples)
        self._is_plain: bool | None = None  # the first pass's verdict on the means

    @torch.enable_grad()
    def walk(
        self,
        chunks: Iterable[Any],
        differentiate: Callable[[Tensor, float], None] | None,
        params: Sequence[Tensor] = (),
    ) -> list[float]:
        """Return the weighted sum of the losses, and the sum, number and largest of the weights.

        Args:
            differentiate: Gets each loss that has a gradient, with its weight.
            params: ``loss_fn`` must leave these without a ``.grad``.
        """
        sizes, check, losses, weights = self.sizes, MeanCheck(), [], []
        sizes.tally = []
        for chunk in chunks:
            sizes.note(counts := sizes.counts(chunk))
            if sizes.is_counting:
                continue
            loss, weight = self._weighed_loss(chunk, counts, check, params)
            if weight:
                losses.append(loss.detach().reshape(()).clone())
                weights.append(weight)
            if differentiate and weight and loss.requires_grad:
                differentiate(loss, weight)
            elif differentiate and not self._may_skip:
                raise ValueError(_CANNOT_SKIP)
            del loss  # or two chunks' graphs would be alive at once
        if sizes.is_counting:
            return [0.0] * 4
        if not weights:
            raise ValueError(_NO_DATA)
        self._conclude(check)
        device = next((loss.device for loss in losses if not loss.is_cpu), "cpu")
        values = torch.stack([loss.to(device) for loss in losses]).tolist()
        return [sum(map(operator.mul, weights, values)), sum(weights), len(weights), max(weights)]

    @torch.enable_grad()
    def differentiate_one(self, chunks: Iterable[Any]) -> bool:
        """Call ``backward`` on the first chunk that has any weight, and say if there was one."""
        for chunk in filter(self.sizes.weight, chunks):
            self.sizes.combine(self._loss_fn(chunk), self.sizes.counts(chunk)).backward()
            return True
        return False

    def _weighed_loss(
        self, chunk: Any, counts: float | list[float], check: MeanCheck, params: Sequence[Tensor]
    ) -> tuple[Tensor, float]:
        if not (weight := sum(self.sizes.shares(counts))):
            return torch.zeros((), device="cpu"), 0.0
        returned = self._loss_fn(chunk)
        if any(param.grad is not None for param in params):
            raise ValueError(_BACKWARD)
        loss = self.sizes.combine(returned, counts)
        is_checked = not (self._is_plain or isinstance(counts, list))
        return loss, check.weight(loss, weight) if is_checked else weight

    def _conclude(self, check: MeanCheck) -> None:
        if self._is_plain is None:
            self._is_plain = check.is_plain
        if self._may_warn and (mismatch := check.mismatch()):
            self._may_warn = False
            warn_at_users_line(_WRONG_SIZE.format(mismatch))
