"""How Numba compiles and caches the kernels, with as little waiting as it allows.

Left alone, Numba optimises each helper as a module and makes machine code of it, before doing the
same to the kernel that swallows it. Here only the whole kernel gets that far.
"""

import functools
import logging
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import compiler
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp", "nnan"},
    "_nrt": False,  # no reference counting on row views, hence no allocation inside a kernel
    "no_cfunc_wrapper": True,
}
# Passes that serve only closures, comprehensions, array expressions, `with` blocks and Numba's own
# inlining, which no kernel has.
_IDLE_PASSES = (
    "inline_closure_likes",
    "nopython_rewrites",
    "with_lifting",
    "inline_inlinables",
    "inline_overloads",
)
_log = logging.getLogger(__name__)


def compile_kernel(function: Callable[..., Any]) -> Any:
    """A function that compiles on first use, cached on disk where any folder can be written."""
    compiled: Any = numba.njit(pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # No folder can be written.
        compiled._cache = _OptionalCache(function)
    return compiled


def register_helper(function: Callable[..., Any]) -> None:
    """Let kernels call `function`, with positional arguments."""

    @functools.cache
    def lowered(*kinds: Any) -> Any:
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, {**_OPTIONS, "nopython": True})
        flags.forceinline = flags.no_compile = flags.no_cpython_wrapper = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _HelperLibrary(target.codegen(), function)
        return _Compiler(typing, target, library, kinds, None, flags, {}).compile_extra(function)

    class Call(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, keywords: Any) -> Any:
            return None if keywords else lowered(*map(types.unliteral, args)).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        helper = lowered(*signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, args)


class _KernelLibrary(JITCodeLibrary):
    """Code that gets one light round of optimisation if its file spells vectors out in `lanes`.

    Plain loops need all of Numba's rounds: without them, LLVM fails to vectorise some.
    """

    def __init__(self, codegen: Any, function: Any) -> None:
        super().__init__(codegen, function.__qualname__)
        self._has_lanes = "LANES" in function.__globals__

    def _optimize_functions(self, ll_module: Any) -> None:
        if self._has_lanes:
            ll_module.data_layout = self._codegen._data_layout
        else:
            super()._optimize_functions(ll_module)

    def _optimize_final_module(self) -> None:
        if not self._has_lanes:
            super()._optimize_final_module()
            return
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
        passes = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _HelperLibrary(_KernelLibrary):
    """Code that is only ever linked into a kernel's."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_Compiler):
    def compile_extra(self, func: Any) -> Any:
        _log.info("compiling %s.%s", func.__module__, func.__name__)
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), func)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _OptionalCache(FunctionCache):
    """Numba's cache, except that a full disk or a damaged entry costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # The public method first imports all that compiling needs, with half of SciPy.
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file may raise anything.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._forget()  # The index is saved first, and may now name an older kernel's code.

    def _forget(self) -> None:
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)
