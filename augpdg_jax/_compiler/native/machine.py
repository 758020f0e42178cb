"""Turns LLVM's text into machine code, and remembers if this process cannot do that."""

import contextlib
import functools
import hashlib
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

from . import lapack

P = ParamSpec("P")
T = TypeVar("T")

OWN_PREFIX = "augpdg."  # One module of a program calls another's functions by such names.
_SWITCH_SECONDS = 2.5e-4  # LLVM's thread waits about this long for Python's global lock.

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


class Code(NamedTuple):
    """Object files for this processor, which may call each other."""

    files: list[bytes]
    imports: list[str]  # The code needs these functions from outside.


@functools.cache
def processor() -> tuple[str, str, str]:
    """The system, the processor's name and its features, as LLVM calls them."""
    from llvmlite import binding  # This loads LLVM's library, which may fail too.

    features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


@functools.cache
def vector_bytes() -> int:
    """The size of this processor's widest vector registers."""
    features = processor()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def has_mask_registers() -> bool:
    """Whether a comparison gives one bit for each lane, as with AVX-512, and not a whole vector."""
    return vector_bytes() == 64


def _target() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = processor()
    return binding.Target.from_triple(triple).create_target_machine(name, features, jit=True)


@functools.cache
def _shared_target() -> tuple[Any, str]:
    """A target for all compilations, and its layout of data."""
    target = _target()
    return target, str(target.target_data)


def assemble(source: str, simplify: bool = False) -> bytes:
    """Compiles a module of LLVM's text, in few calls, since each may wait for Python's global lock.

    With `simplify`, neighbouring instructions are combined. Straight-line code gains by that, since
    it shows how each truth value is made and where it is used.
    """
    from llvmlite import binding

    (target, layout), module = _shared_target(), binding.parse_assembly(source)
    module.verify()
    module.triple, module.data_layout = processor()[0], layout
    # The loops are vector code already, and need only their variables put in registers.
    if simplify or "alloca" in source:
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        if simplify:
            passes.add_instruction_combine_pass()
        passes.run(module, binding.create_pass_builder(target, binding.PipelineTuningOptions()))
    return bytes(target.emit_object(module))


class Assembly:
    """Compiles the modules of one program in another thread, while Python writes the next."""

    def __init__(self, pool: Executor, simplify: bool) -> None:
        self._pool, self._simplify = pool, simplify
        self._files, self._imports = list[Future[bytes]](), set[str]()
        self.functions: set[str] = set()  # The modules so far define functions of these names.
        self.digest = hashlib.blake2b(digest_size=8)

    def add(self, module: Any) -> None:
        source = str(module)
        self.digest.update(source.encode())
        self._files.append(self._pool.submit(assemble, source, self._simplify))
        self.functions.update(f.name for f in module.functions if not f.is_declaration)
        names = (function.name for function in module.functions if function.is_declaration)
        self._imports.update(n for n in names if not n.startswith(("llvm.", OWN_PREFIX)))

    def result(self) -> Code:
        return Code([file.result() for file in self._files], sorted(self._imports))


@contextlib.contextmanager
def assembling(simplify: bool) -> Iterator[Assembly]:
    """An assembly with a thread of its own.

    That thread needs Python's global lock after each call of LLVM, and would wait longer for the
    lock than LLVM works. So Python is told to hand the lock over sooner, until the work is done.
    """
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _SWITCH_SECONDS))
    try:
        with ThreadPoolExecutor(1, thread_name_prefix="augpdg-jax") as pool:
            yield Assembly(pool, simplify)
    finally:
        if usual > _SWITCH_SECONDS:
            sys.setswitchinterval(usual)


def load(code: Code) -> Any:
    """Makes the code callable. The engine that is returned owns it."""
    from llvmlite import binding

    binding.check_jit_execution()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
    # LLVM would end the process over a function that it cannot link.
    for name in code.imports:
        if (address := lapack.address(name)) is not None:
            binding.add_symbol(name, address)
        if not binding.address_of_symbol(name):
            raise OSError(f"the C library lacks {name}")
    for file in code.files:
        engine.add_object_file(binding.ObjectFileRef.from_data(file))
    engine.finalize_object()
    return engine
