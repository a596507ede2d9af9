"""The one loop that runs a solver until each sample has converged."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchseg_var.core.checks import check_count, check_number
from torchseg_var.core.solver import Solver
from torchseg_var.core.trees import map_tensors, select_samples
from torchseg_var.notices import warn_caller

Output = TypeVar("Output")
Held = tuple[str, type[Warning]]
_held: ContextVar[list[Held] | None] = ContextVar("held", default=None)


class ConvergenceWarning(UserWarning):
    """A solver reached `max_steps` before its stopping rule was met, or went astray."""


@dataclass(frozen=True)
class Progress:
    """What a callback is told at each check, about the samples that are still running.

    Attributes:
        step: The steps taken so far.
        max_steps: The limit.
        samples: The samples' indices in the batch.
        energy: Their energies.
        current: Call it, before the callback returns, for their probabilities (or, from a
            smoother, their images).
    """

    step: int
    max_steps: int
    samples: Tensor
    energy: Tensor
    current: Callable[[], Tensor]


Callback = Callable[[Progress], Any]


class Rule(NamedTuple):
    """A stopping rule: what to remember at a check, and the change `(B,)` between two of those."""

    watch: Callable[[Any, Any, Tensor], Any]  # (data, state, energy)
    change: Callable[[Any, Any], Tensor]  # (before, after)


@dataclass(frozen=True)
class Run(Generic[Output]):
    """The outputs of all samples, and how each got there."""

    output: Output
    steps: Tensor
    converged: Tensor
    history: Tensor
    residuals: dict[str, Tensor]


class _Outcome(NamedTuple):
    """How a sample left the loop."""

    steps: int
    settled: bool  # whether it met the stopping rule
    astray: bool  # whether the solver says that it `failed`


def _relative_change(before: Tensor, after: Tensor) -> Tensor:
    scale = torch.maximum(before.abs(), after.abs())
    return (after - before).abs() / scale.clamp(min=1e-12)


ENERGY_RULE = Rule(lambda data, state, energy: energy, _relative_change)


def fixed_count(steps: int) -> Rule:
    """Stop once the state's field `taken` reaches `steps`. The change is the steps left."""
    return Rule(
        lambda data, state, energy: energy.new_full(energy.shape, steps - state.taken),
        lambda before, after: after,
    )


def fixed_count_settings(steps: int) -> dict[str, Any]:
    """The `paper_settings` of an algorithm that takes exactly `steps` steps on images in [0, 1]."""
    limit = max(check_count("steps", steps, 0), 1)
    return {"intensities": "unit", "stop": "paper", "tol": 0.0, "max_steps": limit}


def converge(
    solver: Solver[Any, Any],
    data: Any,
    like: Tensor,
    *,
    rule: Rule,
    finish: Callable[[Any, Any], Output],
    preview: Callable[[Any, Any], Tensor],
    tol: float,
    max_steps: int,
    callback: Callback | None,
) -> Run[Output]:
    """Step until `rule` changes by at most `tol`, and `finish` each sample as it gets there.

    Finished samples leave the batch, so they cost nothing more and depend on no neighbour. The
    history has a column per check, in which a finished sample repeats its last value.
    """
    check_number("tol", tol)
    check_count("max_steps", max_steps)
    running = torch.arange(len(like), device=like.device)
    samples, outcomes = list(range(len(like))), dict[int, _Outcome]()  # `running`, on the host
    records: dict[str, list[Tensor]] = {}
    finished: list[tuple[Tensor, Output]] = []
    state, step = solver.init(data), 0
    before = rule.watch(data, state, like.new_full((len(like),), torch.nan))
    while True:
        data, state = solver.lighten(data, state, finished=False)
        count = min(solver.check_every, max_steps - step)
        state, step = solver.advance(data, state, count), step + count
        energy = solver.energy(data, state)
        has_energy = energy is not None
        if energy is None:
            energy = like.new_full((len(running),), torch.nan)
        after = rule.watch(data, state, energy)
        changes, energies = torch.stack([rule.change(before, after), energy]).tolist()  # one read
        if has_energy and not all(map(math.isfinite, energies)):
            raise FloatingPointError(
                f"{type(solver).__name__} diverged at step {step}; check its weights against the "
                "image's range."
            )
        for name, values in {"energy": energy, **solver.residuals(data, state)}.items():
            columns = records.setdefault(name, [])
            columns.append(columns[-1].index_copy(0, running, values) if outcomes else values)
        if callback is not None:
            callback(Progress(step, max_steps, running, energy, _bind(preview, data, state)))

        settled = [change <= tol for change in changes]
        if step == max_steps or any(settled):
            failed = solver.failed(data, state)
            astray = [False] * len(samples) if failed is None else failed.tolist()
            for sample, has_settled, is_astray in zip(samples, settled, astray, strict=True):
                if has_settled or step == max_steps:
                    outcomes[sample] = _Outcome(step, has_settled, is_astray)
            samples = [sample for sample in samples if sample not in outcomes]
            if not samples:
                data, state = solver.lighten(data, state, finished=True)
                finished.append((running, finish(data, state)))
                break
            done = torch.tensor(settled, device=like.device)
            finished.append((running[done], finish(*select_samples((data, state), done))))
            running, data, state, after = select_samples((running, data, state, after), ~done)
        before = after

    ordered = [outcomes[sample] for sample in range(len(like))]
    _report(solver, ordered, max_steps)
    histories = {name: torch.stack(columns, 1) for name, columns in records.items()}
    return Run(
        _reassemble(finished),
        torch.tensor([end.steps for end in ordered], device=like.device),
        torch.tensor([end.settled and not end.astray for end in ordered], device=like.device),
        histories.pop("energy"),
        histories,
    )


def _report(solver: Solver[Any, Any], outcomes: list[_Outcome], max_steps: int) -> None:
    name = type(solver).__name__
    if astray := [sample for sample, end in enumerate(outcomes) if end.astray]:
        warn(f"{name} did not converge for samples {astray}: {solver.failure}.", ConvergenceWarning)
    if moving := [sample for sample, end in enumerate(outcomes) if not (end.settled or end.astray)]:
        warn(
            f"{name} had not converged after {max_steps} steps for samples {moving}; raise "
            "max_steps or tol.",
            ConvergenceWarning,
        )


@contextmanager
def held_warnings() -> Iterator[list[Held]]:
    """Collect what `warn` is told, for a result that may yet be dropped. It is safe in threads."""
    held: list[Held] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first caller outside this package and torch."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    warn_caller(message, category)


def _bind(function: Callable[..., Tensor], *args: Any) -> Callable[[], Tensor]:
    return lambda: function(*args).clone()


def _reassemble(finished: list[tuple[Tensor, Output]]) -> Output:
    samples, outputs = zip(*finished, strict=True)
    if len(outputs) == 1:
        return outputs[0]
    order = torch.cat(samples).argsort()
    return map_tensors(lambda *parts: torch.cat(parts).index_select(0, order), *outputs)
