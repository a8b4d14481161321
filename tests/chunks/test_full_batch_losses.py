"""With no ``size``, ``full_batch`` gives what ``loss_fn`` gives on all the data, or refuses."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from tests import stand_in
from tests.helpers import flat, regression
from torch_lbfgs import LBFGS, full_batch

DRAWS = torch.Generator().manual_seed(0)
X = torch.randn(12, 5, 3, generator=DRAWS, dtype=torch.float64)
LABELS = torch.randint(2, (12, 5), generator=DRAWS)
PADDED = LABELS.masked_fill(torch.arange(5) > torch.arange(12)[:, None] // 3, -100)
WEIGHTS = torch.tensor([1.0, 9.0], dtype=torch.float64)
CUTS = {"even": [4, 4, 4], "uneven": [6, 2, 4], "a last row": [11, 1], "pairs": [2] * 6}


class Case:
    """What the losses below are written in: outputs, labels, errors, a mask and a penalty."""

    def __init__(self, model, chunk):
        self.model, (self.x, self.y) = model, chunk
        self.out, self.mask = model(self.x), self.y >= 0
        self.err = (self.out[..., 0] - self.y.clamp(min=0)).square()
        self.scale = model[2].bias[0].exp()

    def ce(self, **options):
        return F.cross_entropy(self.out.mT, self.y, **options)

    def penalty(self):
        return sum(param.square().sum() for param in self.model.parameters())


def accumulated(c):
    loss = c.ce()
    loss += c.err.mean()
    loss /= 2
    return loss


def guarded(c):
    return c.err[c.mask].mean() if c.mask.any() else 0.0


def filled(c):
    losses = torch.zeros(len(c.x), dtype=torch.float64)
    for at in range(len(c.x)):
        losses[at] = c.err[at].mean().sqrt()
    return losses.mean()


PLAIN = {
    "mean": lambda c: c.err.mean(),
    "module": lambda c: nn.SmoothL1Loss()(c.out, c.x[..., :2]),
    "of sums": lambda c: c.err.sum(1).mean(),
    "of norms": lambda c: c.out.flatten(1).norm(dim=1).mean(),
    "of means": lambda c: c.err.mean(0).mean(),
    "summed means": lambda c: c.err.mean(0).sum(),
    "kept dimensions": lambda c: c.err.mean((0, 1), keepdim=True),
    "over len": lambda c: c.err.sum() / len(c.x),
    "over numel": lambda c: c.err.sum() / c.err.numel(),
    "over a side": lambda c: -c.out.log_softmax(2).sum() / c.x.shape[0],
    "times a reciprocal": lambda c: 1 / (5 * c.x.size(0)) * c.err.sum(),
    "divided first": lambda c: (c.err / len(c.x)).sum(),
    "squared norm": lambda c: c.out.norm() ** 2 / len(c.x),
    "dot": lambda c: c.out.flatten() @ c.out.flatten() / len(c.x),
    "batchmean": lambda c: F.kl_div(c.out, c.x[..., :2].sigmoid(), reduction="batchmean"),
    "cosine": lambda c: F.cosine_embedding_loss(c.out[:, 0], c.out[:, 1], c.mask[:, 0]),
    "a penalty": lambda c: c.err.mean() + 0.25 * c.penalty() + c.model[0].weight.norm() + 3,
    "a trained variance": lambda c: c.err.mean() / (2 * c.scale) + c.scale.log(),
    "row norms by their own mask": lambda c: ((c.err * c.mask).sum(1) / c.mask.sum(1)).mean(),
    "a steadied softmax": lambda c: (c.out - c.out.max()).log_softmax(2).mean(),
    "a loop": lambda c: sum(row.mean().sqrt() for row in c.err) / len(c.err),
    "a stacked loop": lambda c: torch.stack([row.norm() for row in c.err]).mean(),
    "stacked predictions": lambda c: F.l1_loss(torch.stack([o.sum() for o in c.out]), c.x[:, 0, 0]),
    "a filled tensor": filled,
}
OTHERS = {
    "tokens": lambda c: c.ce(),
    "smoothed": lambda c: 2 * c.ce(label_smoothing=0.1) + 1,
    "class weights": lambda c: c.ce(weight=WEIGHTS),
    "nll": lambda c: F.nll_loss(c.out.log_softmax(2).mT, c.y, WEIGHTS),
    "a mask": lambda c: (c.err * c.mask).sum() / c.mask.sum(),
    "a clamped mask": lambda c: (c.err * c.mask).sum() / c.mask.sum().clamp(min=1),
    "a guarded mask": lambda c: (c.err * c.mask).sum() / (c.mask.sum().double() + 1e-9),
    "a count in Python": lambda c: c.ce(reduction="sum") / max(c.mask.sum().item(), 1),
    "a mean mask": lambda c: (c.err * c.mask).mean() / c.mask.double().mean(),
    "normalised weights": lambda c: (c.err * (c.x[..., 0].abs() / c.x[..., 0].abs().sum())).sum(),
    "an index": lambda c: c.err[c.mask].mean(),
    "a guarded index": guarded,
    "nanmean": lambda c: c.out[..., 0].masked_fill(~c.mask, math.nan).nanmean(),
    "a second mean": lambda c: c.ce().mean(),
    "a stack": lambda c: torch.stack([c.ce(), c.err.mean(), c.penalty()]).sum(),
    "the mean of a stack": lambda c: torch.stack([c.ce(), c.err.mean()]).mean(),
    "nan_to_num": lambda c: torch.nan_to_num(c.ce()).view(1).clone(),
    "in place": accumulated,
    "tokens and a penalty": lambda c: c.ce() * c.scale + 0.1 * c.penalty(),
    "a sum": lambda c: c.err.sum(),
    "half a sum": lambda c: 0.5 * c.err.sum() + c.penalty(),
    "a summed loss": lambda c: c.ce(reduction="sum") / 12 + c.err.mean(),
    "a sum of means": lambda c: c.err.mean(1).sum(),
    "a mean times len": lambda c: c.err.mean() * len(c.x),
    "a penalty over len": lambda c: (c.err.sum() + c.penalty()) / len(c.x),
    "a summed likelihood": lambda c: c.err.sum() / c.scale + len(c.x) * c.scale.log(),
}
UNSPLITTABLE = {
    "rms": lambda c: c.err.mean().sqrt(),
    "rms by column": lambda c: c.err.mean(0).sqrt().mean(),
    "norm": lambda c: c.out.norm() / c.x.norm(),
    "worst": lambda c: c.err.max(),
    "variance": lambda c: c.out.var(),
    "centred": lambda c: (c.out - c.out.mean()).square().mean(),
    "dice": lambda c: 1 - (c.out[..., 0] * c.mask).sum() / (c.out.sum() + c.mask.sum()),
    "log": lambda c: c.err.mean() + c.ce().log(),
    "a product": lambda c: c.err.mean() * c.ce(),
    "matched means": lambda c: F.mse_loss(c.out.mean(), c.x.mean()),
    "a Gram matrix": lambda c: (c.err.T @ c.err).square().mean(),
    "a smoothed count": lambda c: c.err.sum() / (c.mask.sum() + 1),
    "first dimension summed": lambda c: c.err.sum(0).mean(),
}


def assert_same(closure, model, whole):
    expected = flat(torch.autograd.grad(whole, list(model.parameters()), materialize_grads=True))
    for _ in range(2):
        assert_close(closure(), whole.detach().reshape(()))
        assert_close(flat(param.grad for param in model.parameters()), expected)
    assert_close(closure.evaluate(), whole.detach().reshape(()))


def check(criterion, cuts, y=PADDED):
    model, _ = regression()

    def loss_fn(chunk):
        return criterion(Case(model, chunk))

    chunks = list(zip(X.split(cuts), y.split(cuts), strict=True))
    assert_same(full_batch(model, loss_fn, chunks), model, loss_fn((X, y)))


@pytest.mark.parametrize("cuts", [*CUTS.values(), [12]], ids=[*CUTS, "whole"])
@pytest.mark.parametrize("name", PLAIN | OTHERS)
def test_it_is_the_loss_on_all_the_data(name, cuts):
    check((PLAIN | OTHERS)[name], cuts)


@pytest.mark.parametrize("cuts", CUTS.values(), ids=CUTS)
@pytest.mark.parametrize("name", UNSPLITTABLE)
def test_what_cannot_be_split_is_refused_unless_it_is_whole(name, cuts):
    with pytest.raises(ValueError, match="size="):
        check(UNSPLITTABLE[name], cuts)
    check(UNSPLITTABLE[name], [12])


@given(
    st.lists(st.sampled_from(sorted(PLAIN | OTHERS | UNSPLITTABLE)), min_size=1, max_size=3),
    st.sets(st.integers(1, 11), max_size=5),
    st.integers(0, 5),
)
def test_any_sum_of_losses_under_any_cut_is_right_or_refused(names, cuts, unlabelled):
    names = [name for name in names if not (unlabelled and name.startswith("row norms"))]
    (y := PADDED.clone())[:unlabelled] = -100
    criteria = [(PLAIN | OTHERS | UNSPLITTABLE)[name] for name in ["mean", *names]]
    sizes = torch.tensor([0, *sorted(cuts), 12]).diff().tolist()
    try:
        check(lambda c: sum(criterion(c) for criterion in criteria), sizes, y)
    except ValueError as error:
        if "size=" not in str(error):
            raise


def test_structures_count_alike_whatever_their_atoms():
    model = nn.Linear(3, 1)
    chunks = [  # four structures each: the atoms, the structure of each atom, and the energies
        (torch.zeros(4 * atoms, 3), torch.arange(4).repeat(atoms), torch.full((4,), energy))
        for atoms, energy in ((2, 0.0), (30, 1.0))
    ]

    def loss_fn(chunk):
        atoms, owner, energies = chunk
        pooled = torch.zeros(4).index_add(0, owner, model(atoms)[:, 0]) / owner.bincount()
        return F.mse_loss(pooled, energies)

    LBFGS(model.parameters()).minimize(full_batch(model, loss_fn, chunks))
    assert model.bias.item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("cuts", CUTS.values(), ids=CUTS)
def test_the_first_dimension_may_count_time_steps(cuts):
    model = nn.GRU(3, 2).double()

    def loss_fn(x):
        return model(x)[0][-1].square().mean()

    chunks = X.transpose(0, 1).split(cuts, dim=1)
    assert_same(full_batch(model, loss_fn, chunks), model, loss_fn(X.transpose(0, 1)))


def test_energies_and_forces_each_have_their_own_mean():
    model, _ = regression()
    structures = [X[at, : 1 + at % 5] for at in range(12)]

    def loss_fn(chunk):
        atoms = [x.clone().requires_grad_() for x in chunk]
        energies = torch.stack([model(x).sum() for x in atoms])
        forces = torch.cat(torch.autograd.grad(energies.sum(), atoms, create_graph=True))
        return energies.square().mean() + 10 * forces.square().mean()

    chunks = [structures[:3], structures[3:5], structures[5:]]
    assert_same(full_batch(model, loss_fn, chunks), model, loss_fn(structures))


def selectively(function, *args):
    kept = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    return checkpoint(function, *args, use_reentrant=False, context_fn=kept)


@pytest.mark.parametrize(
    "through",
    [
        selectively,
        partial(checkpoint, use_reentrant=False),
        lambda loss, *args: torch.compile(loss, backend="aot_eager")(*args),
    ],
    ids=["a selective checkpoint", "a checkpoint", "compile"],
)
def test_a_token_mean_is_seen_through(through):
    model, _ = regression()

    def loss(x, y):
        return F.cross_entropy(model(x).mT, y)

    chunks = list(zip(X.split(5), PADDED.split(5), strict=True))
    assert_same(full_batch(model, lambda c: through(loss, *c), chunks), model, loss(X, PADDED))


def test_bfloat16_does_not_round_the_counts():
    net = nn.Linear(4, 3).bfloat16()
    chunks = [(torch.randn(n, 4).bfloat16(), torch.randint(3, (n,))) for n in (512, 301)]

    def loss_fn(chunk):
        return F.cross_entropy(net(chunk[0]), chunk[1])

    first, second = (loss_fn(chunk).item() for chunk in chunks)
    assert full_batch(net, loss_fn, chunks)().item() == (512 * first + 301 * second) / 813


def test_a_chunk_with_a_constant_loss_needs_no_float64_on_the_device():
    with stand_in.available("mps"):
        net = nn.ParameterList([torch.randn(2).to(stand_in.DEVICE)])
        chunks = [torch.randn(n, 2).to(stand_in.DEVICE) for n in (3, 1)]

        def loss_fn(x):
            return (x @ net[0]).square().mean() if len(x) > 1 else 2.0

        wanted = (3 * loss_fn(chunks[0]).item() + 2) / 4
        assert full_batch(net, loss_fn, chunks)().item() == pytest.approx(wanted)
