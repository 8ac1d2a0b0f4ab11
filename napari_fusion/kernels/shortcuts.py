"""Every use of numba's internals. Each spares time, and none changes what a kernel does.

numba makes machine code of each function and wraps it for Python, even where only other kernels
call it. Here only the kernel that Python calls is finished.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

# With a later numba, kernels are compiled its own way. Raise this when the tests pass with it.
NEWEST_TRIED = (0, 68)
_RARE_COLLECTIONS = (100_000, 50, 100)  # The compiler makes millions of small objects.


def shorten(compiled: Any) -> None:
    """Make a new dispatcher quicker to load from its cache, and to compile."""
    with suppress(AttributeError):
        cache = compiled._cache
        cache.load_overload = partial(_load_quickly, cache, cache.load_overload)
    if isinstance(compiled, CPUDispatcher) and numba.version_info.short <= NEWEST_TRIED:
        compiled.__class__ = _Kernel
        compiled._compiler.pipeline_class = _WholeCompiler  # type: ignore[attr-defined]


def _load_quickly(cache: Any, load: Callable[..., Any], signature: Any, context: Any) -> Any:
    """Load compiled code without first importing the whole compiler, which takes 0.3 s.

    Where the internals have changed, or the file is bad, go numba's way.
    """
    with suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        if (compiled := cache._load_overload(signature, context)) is not None:
            return compiled
    return load(signature, context)


class _Kernel(CPUDispatcher):
    @cached_property
    def _numba_type_(self) -> Any:
        """Other kernels call a copy, which is only fit to be linked into them."""
        options: Any = self.targetoptions | {"no_cpython_wrapper": True}
        self._part = numba.jit(pipeline_class=_PartCompiler, **options)(self.py_func)
        return self._part._numba_type_


class _WholeLibrary(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """The passes over the whole module, which follow, repeat those over each function."""
        ll_module.data_layout = self._codegen._data_layout


class _PartLibrary(_WholeLibrary):
    """It is still optimised: or else its sums of products would round differently."""

    _final_module: Any

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # It is kept, for the callers.
        # Of the machine code, numba needs only the variables that point to Python's objects.
        stub = self._codegen._create_empty_module(self.name)
        for variable in self._final_module.global_variables:
            if variable.name.startswith("_ZN08NumbaEnv"):
                pointer = ir.GlobalVariable(stub, ir.IntType(8).as_pointer(), variable.name)
                pointer.linkage, pointer.initializer = "common", pointer.value_type(None)
        self._final_module = llvm.parse_assembly(str(stub))
        super()._finalize_final_module()


class _WholeCompiler(Compiler):
    library = _WholeLibrary

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with _few_collections():
            return super().compile_extra(func)


class _PartCompiler(_WholeCompiler):
    library = _PartLibrary


@contextmanager
def _few_collections() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(*_RARE_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
