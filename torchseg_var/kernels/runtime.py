"""How kernels are declared, chosen and spread over threads.

Numba's own threading layers are each unsafe after a fork or under concurrent callers, so kernels
are serial and `nogil`, and run on a pool that a forked child replaces.
"""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchseg_var.kernels.compiler import compile_kernel, register_helper
from torchseg_var.kernels.lanes import LANES

P = ParamSpec("P")
R = TypeVar("R")
Array = NDArray[Any]
Backend = Literal["auto", "torch", "triton"]

_MIN_WORK = 1 << 21  # pixel updates below which another thread costs more than it saves
_CACHE_LINE = 64  # bytes; a vector that straddles two takes twice as long to load
_WAY = 1 << 16  # bytes after which the sets of a typical second-level cache repeat
_STAGGER = _WAY // 4 + 13 * _CACHE_LINE  # which also differs within the first level's 4096
_PLAIN, _HALF = (Tensor, torch.nn.Parameter), (torch.float16, torch.bfloat16)
_SEQUENCES = (tuple, list)


class _Settings(threading.local):
    backend: Backend = "auto"
    solving = False


_local = _Settings()


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, cached on disk where any cache folder can be written.

    A kernel cannot allocate or assign to slices: its caller passes outputs and scratch space.
    The cache follows one file, so helpers live in the file of the kernel that calls them.
    """
    return compile_kernel(function)


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a helper into the kernels that call it."""
    register_helper(function)
    return function


def backend() -> Backend:
    """Which kernels this thread uses."""
    return _local.backend


@contextmanager
def using(chosen: Backend) -> Iterator[None]:
    """Choose the kernels for this thread."""
    before, _local.backend = backend(), chosen
    try:
        yield
    finally:
        _local.backend = before


def tensors_only() -> AbstractContextManager[None]:
    """Turn the kernels off in this thread."""
    return using("torch")


@contextmanager
def solving() -> Iterator[None]:
    """Let this thread wait for a device, wherever a value from it can save work."""
    before, _local.solving = _local.solving, True
    try:
        yield
    finally:
        _local.solving = before


def may_branch(*values: Any) -> bool:
    """Whether code may read `values` to skip work: for free on the CPU, or while solving."""
    return can_fuse(*values) or (not is_transformed() and _local.solving)


def is_tracing() -> bool:
    """Whether `torch.compile`, `torch.export` or `torch.jit.trace` is recording."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_transformed() -> bool:
    """Whether a tracer, `torch.func` or forward-mode autograd must see every tensor operation."""
    if is_tracing() or torch._C._are_functorch_transforms_active():
        return True
    return torch.autograd.forward_ad._current_level >= 0


def is_readable(*values: Any) -> bool:
    """Whether every tensor among `values` is ordinary CPU memory, so that code may branch on it."""
    return not is_transformed() and _all_plain(values)


def is_plain(*values: Any) -> bool:
    """Whether the CPU's kernels are on, and can read `values`."""
    return is_readable(*values) and backend() == "auto"


def can_fuse(*values: Any) -> bool:
    """Whether a kernel may stand in for tensor ops on `values`: plain tensors, autograd off."""
    return not torch.is_grad_enabled() and is_plain(*values)


def _all_plain(values: Sequence[Any]) -> bool:
    for value in values:
        if type(value) in _PLAIN:
            if not value.is_cpu or value.dtype in _HALF:
                return False
        elif isinstance(value, _SEQUENCES):
            if not _all_plain(value):
                return False
        elif isinstance(value, Tensor):
            return False
    return True


def twin(definition: Callable[P, R]) -> Callable[[Callable[..., R]], Callable[P, R]]:
    """Decorate the fused form of `definition`, to be used whenever `can_fuse` allows."""

    def decorate(fused: Callable[..., R]) -> Callable[P, R]:
        @functools.wraps(fused)
        def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
            chosen = fused if can_fuse(*args, *kwargs.values()) else definition
            return chosen(*args, **kwargs)

        return dispatch

    return decorate


def quiet(function: Callable[P, R]) -> Callable[P, R]:
    """Let NumPy's arithmetic overflow without a warning, as torch's does, say on a hot pixel."""
    return np.errstate(all="ignore")(function)


def array(x: Tensor) -> Array:
    """A C-ordered array that shares the memory of `x` if that is contiguous."""
    return x.contiguous().numpy(force=True)


def planes(x: Tensor, leading: int = 2) -> Array:
    """`array(x)` with all but its `leading` axes flattened."""
    values = array(x)
    return values.reshape(*values.shape[:leading], math.prod(values.shape[leading:]))


def volume(x: Tensor, ndim: int) -> Array:
    """`array(x)` with three spatial axes; a 2-D image is `(H, 1, W)`, so rows are its slices."""
    values = array(x)
    return values if ndim == 3 else values.reshape(*values.shape[:-1], 1, values.shape[-1])


def weight_rows(weight: Tensor, like: Tensor) -> Array:
    """Edge weights as `(B or 1, K or 1, d, Z or 1, Y or 1, X)`: whole rows, else broadcast."""
    ndim = like.ndim - 2
    rows = whole_rows(weight.to(like.dtype), ndim, like.shape[-1])
    return rows if rows.shape[2] == ndim else rows.repeat(ndim, 2)


def whole_rows(x: Tensor, ndim: int, width: int) -> Array:
    """`volume(x)` with its last axis spread to `width`; the others may stay at size 1."""
    values = volume(x, ndim)
    return values if values.shape[-1] == width else values.repeat(width, -1)


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An uninitialised tensor. Large ones come from NumPy, whose huge pages fault less."""
    if math.prod(shape) < 1 << 20:
        return torch.empty(tuple(shape), dtype=dtype, device="cpu")
    return _placed(shape, dtype, 0, _CACHE_LINE)


def staggered(shapes: Sequence[Sequence[int]], dtype: torch.dtype) -> list[Tensor]:
    """Uninitialised tensors whose matching elements fall into different sets of the cache.

    Large allocations all start alike, which halves the speed of a kernel that walks them in step.
    """
    return [_placed(shape, dtype, turn * _STAGGER, _WAY) for turn, shape in enumerate(shapes, 1)]


def _placed(shape: Sequence[int], dtype: torch.dtype, offset: int, period: int) -> Tensor:
    """An uninitialised tensor whose address is `offset` modulo `period`."""
    size = math.prod(shape) * dtype.itemsize
    space = np.empty(size + period, np.uint8)
    chosen = space[(offset - space.ctypes.data) % period :][:size]
    return torch.from_numpy(chosen.view(str(dtype).removeprefix("torch.")).reshape(shape))


def vectors(count: int, dtype: torch.dtype) -> Array:
    """Zeroed scratch space for `count` vectors of `lanes`, none of which straddles cache lines."""
    return torch.zeros((count, LANES), dtype=dtype, device="cpu").numpy()


def split(count: int, work: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into a span per thread, given the pixel updates in all of it."""
    parts = max(1, min(torch.get_num_threads(), count, work // _MIN_WORK))
    return list(itertools.pairwise(count * part // parts for part in range(parts + 1)))


def run(function: Callable[..., Any], spans: Sequence[tuple[Any, ...]], *args: Any) -> None:
    """Call `function(*span, *args)` for all spans at once, and wait."""
    if len(spans) == 1:
        function(*spans[0], *args)
        return
    others = [_pool().submit(function, *span, *args) for span in spans[1:]]
    try:
        function(*spans[0], *args)
    finally:
        wait(others)
    for other in others:
        other.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchseg_var")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
