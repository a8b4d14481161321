"""The library beside ``examples/textbook.py``."""

from itertools import pairwise

import pytest
import torch

from examples import textbook
from tests.helpers import assert_parallel
from torch_lbfgs import LBFGS


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"history": 1, "scaling": "scalar"}, 1),
        ({"history": 5, "scaling": "scalar"}, 5),
        ({"history": 50, "scaling": "scalar"}, 50),
        ({"memoryless": True}, 1),
    ],
)
def test_the_library_moves_in_the_textbooks_directions(options, kept):
    """The two searches choose different lengths, so the textbook is given the library's pairs."""
    x = torch.linspace(-1, 0.5, 10, dtype=torch.float64, requires_grad=True)
    path = [x.detach().clone()]

    def closure():
        loss, x.grad = textbook.rosenbrock(x)
        return loss

    optimizer = LBFGS([x], **options)
    optimizer.minimize(closure, max_iter=30, callback=lambda _: path.append(x.detach().clone()))
    assert len(path) == 31
    pairs, gamma = [], 1.0
    for here, there in pairwise(path):
        g = textbook.rosenbrock(here)[1]
        s, y = there - here, textbook.rosenbrock(there)[1] - g
        assert_parallel(s, -textbook.two_loops(g, pairs[-kept:], gamma), 1e-9)
        pairs.append((s, y))
        gamma = 1.0 if "memoryless" in options else s.dot(y) / y.dot(y)


@pytest.mark.parametrize("c2", [0.9, 0.1])
@pytest.mark.parametrize("length", [1e-6, 1e-3, 10])
def test_its_search_meets_the_strong_wolfe_conditions(length, c2):
    x = torch.linspace(-1, 0.5, 10, dtype=torch.float64)
    loss, g = textbook.rosenbrock(x)
    new_x, *_ = textbook.wolfe_search(textbook.rosenbrock, x, loss, g, -length * g, c2)
    (new_loss, new_g), s = textbook.rosenbrock(new_x), new_x - x
    assert new_loss <= loss + 1e-4 * g.dot(s)
    assert abs(new_g.dot(s)) <= c2 * abs(g.dot(s))


def test_it_finds_the_minimum(capsys):
    textbook.main()
    errors = [float(line.split()[3]) for line in capsys.readouterr().out.splitlines()]
    assert len(errors) == 2
    assert max(errors) < 1e-5
