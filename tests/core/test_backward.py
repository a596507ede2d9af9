"""The four backward modes, on an iteration whose gradients have a closed form."""

import weakref

import pytest
import torch
from torch.testing import assert_close

import torchseg_var as tsv
from torchseg_var.core import unroll

MODES = ["unroll", "checkpoint", "truncated", "implicit"]


@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("steps", [1, 2, 7, 16])
def test_geometric_series(backward, steps):
    """x ← x / 2 + b, beside a counter and a constant, in a nested state."""
    b, start = (torch.tensor(x, requires_grad=True) for x in (3.0, 1.0))

    def step(state):
        (x, half), count = state
        return (half * x + b, half), count + 1

    (x, _), count = unroll(step, ((start, torch.tensor(0.5)), torch.tensor(0)), steps, backward, 3)
    to_b, to_start = torch.autograd.grad(x, (b, start), materialize_grads=True)
    assert count == steps
    assert x == 0.5**steps + 6 * (1 - 0.5**steps)
    assert to_b == 2 * (1 - 0.5 ** (min(steps, 3) if backward == "truncated" else steps))
    reaches_start = steps <= {"truncated": 3, "implicit": 1}.get(backward, steps)
    assert to_start == 0.5**steps * reaches_start


def test_implicit_is_the_derivative_of_the_fixed_point():
    """Heron's iteration, started at its answer: d√a / da = 1 / (2√a)."""
    a = torch.tensor([4.0, 9.0], requires_grad=True)
    (x,) = unroll(lambda s: (0.75 * s[0] + 0.25 * a / s[0],), (a.detach().sqrt(),), 40, "implicit")
    assert_close(torch.autograd.grad(x.sum(), a)[0], torch.tensor([1 / 4, 1 / 6]))


@pytest.mark.parametrize("backward", ["truncated", "implicit"])
def test_a_step_that_overwrites_its_state_spares_the_start(backward):
    start, b = torch.ones(2), torch.ones(2, requires_grad=True)
    unroll(
        lambda s: (s[0] + b if torch.is_grad_enabled() else s[0].add_(b),), (start,), 9, backward
    )
    assert start.tolist() == [1, 1]


def most_states_alive(backward, steps):
    """The most iterates that exist at once, over the forward and the backward pass."""
    alive, most = weakref.WeakSet(), 0
    b = torch.ones(3, requires_grad=True)

    def step(state):
        nonlocal most
        x = (state[0] + b).tanh()
        alive.add(x.untyped_storage())
        most = max(most, len(alive))
        return (x,)

    unroll(step, (torch.zeros(3),), steps, backward)[0].sum().backward()
    return most


@pytest.mark.parametrize("steps", [10, 200])
def test_memory_grows_as_promised(steps):
    assert most_states_alive("unroll", steps) == steps
    assert most_states_alive("checkpoint", steps) <= 2 * steps**0.5
    assert most_states_alive("truncated", steps) <= 6
    assert most_states_alive("implicit", steps) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("backward", ["truncated", "implicit"])
@pytest.mark.parametrize(
    "make",
    [
        lambda **options: tsv.ROF(0.05, solver="chambolle", learn="smoothness", **options),
        lambda **options: tsv.FuzzyCMeans(**options),
    ],
    ids=["rof", "fuzzy_c_means"],
)
def test_converged_solvers_match_unrolling(make, backward):
    random = torch.Generator().manual_seed(0)
    image = torch.rand(1, 1, 6, 7, generator=random, dtype=torch.float64)

    def gradients(backward):
        model = make(steps=300, backward=backward, backward_steps=200).double()
        inputs = [image.clone().requires_grad_(), *model.parameters()]
        return torch.autograd.grad((model(inputs[0])[:, 0] * image.flip(-1)).sum(), inputs)

    assert_close(gradients(backward), gradients("unroll"), atol=1e-5, rtol=0)
