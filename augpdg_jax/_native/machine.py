"""Turns LLVM's text into machine code, and remembers if this process cannot do that."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_failures: list[str] = []


class NoMachineCode(Exception):
    """Machine code cannot be made, loaded or called in this process."""


def failure() -> str:
    """Why this process has given up on machine code, or an empty string if it has not."""
    return _failures[0] if _failures else ""


@contextlib.contextmanager
def attempt() -> Iterator[None]:
    """Turns any error into `NoMachineCode`. The first one in a process also gives a warning."""
    try:
        yield
    except NoMachineCode:
        raise
    except Exception as error:  # LLVM, the system and XLA each refuse with their own types
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        reason = f"machine code cannot be used here ({cause})"
        _failures.append(reason)
        if len(_failures) == 1:
            message = f"augpdg-jax will solve with array code, which is slower: {reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        raise NoMachineCode(reason) from error


def with_fallback(function: Callable[P, T]) -> Callable[P, T]:
    """Calls a function again if machine code fails in it. The second call sees the `failure`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.suppress(NoMachineCode):
            return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def load(source: str) -> Any:
    """Compiles a module for this processor. The engine that is returned owns the machine code."""
    from llvmlite import binding  # This loads LLVM's library, which may fail too.

    binding.check_jit_execution()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(),
        features=binding.get_host_cpu_features().flatten(),
        jit=True,
    )
    module = binding.parse_assembly(source)
    module.verify()
    # The loops are vector code already, and need only their variables put in registers.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, binding.create_pass_builder(target, binding.PipelineTuningOptions()))
    engine = binding.create_mcjit_compiler(module, target)
    # LLVM would end the process over a function that it cannot link.
    for name in (function.name for function in module.functions if function.is_declaration):
        if not name.startswith("llvm.") and not binding.address_of_symbol(name):
            raise OSError(f"the C library lacks {name}")
    engine.finalize_object()
    return engine
