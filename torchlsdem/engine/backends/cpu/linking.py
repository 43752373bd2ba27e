"""From a loop's assembly language to a function that can be called, through llvmlite.

Numba may be using the same LLVM, so no option or symbol is set for the whole process. Neither torch nor NumPy
is imported here, which keeps the child process of `proof.py` quick.
"""

import ctypes
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchlsdem.engine.backends.cpu.object_files import undefined_symbols
from torchlsdem.engine.backends.llvm import disk
from torchlsdem.engine.backends.llvm.dialects import FIRST_CURRENT, for_older_llvm

# What LLVM calls by itself, where a processor has no instruction for it.
_C_FUNCTIONS = "floor floorf rint rintf memcpy memmove memset"
# The code, its constants and the C library may lie any distance apart, which takes the large model.
_OPTIONS = {"opt": 2, "codemodel": "large", "jit": True}


class Processor(NamedTuple):
    """What code is compiled for, in LLVM's words."""

    triple: str
    name: str
    features: str = ""

    @property
    def is_windows(self) -> bool:
        return "windows" in self.triple

    @property
    def target(self) -> str:
        return self.triple + "-elf" * self.is_windows  # There too, LLVM links only ELF in memory.

    @property
    def supplied(self) -> Mapping[str, str | None]:
        """Each symbol that its code may need, and the library that has it. None is the process itself."""
        if self.is_windows:
            return dict.fromkeys(_C_FUNCTIONS.split(), "ucrtbase") | {"__chkstk": "ntdll"}
        return dict.fromkeys(_C_FUNCTIONS.split())


class Compiled(NamedTuple):
    run: Callable[[int, int | None], None]  # takes the addresses of a table and a workspace
    owner: Any  # The code lives as long as this does.


def load_llvm() -> Any:
    """llvmlite's binding, ready to compile code that this process may run."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()  # The linker ignores a refusal, and the first call would crash.
    return llvm


def this_processor() -> Processor:
    llvm = load_llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Older versions cannot list them on every system. The name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def compiled(text: str) -> Compiled:
    processor = this_processor()
    return _linked(object_code(text, processor), processor)


def object_code(text: str, processor: Processor) -> bytes:
    """The graph has no repeated or dead work left, so LLVM's optimizer is skipped."""
    llvm = load_llvm()
    # A large frame must touch the stack's pages in order. On Windows LLVM sees to that by calling __chkstk,
    # and would take "inline-asm" for the name of a function to call in its place.
    probes = "" if processor.is_windows else '"probe-stack"="inline-asm"'
    text = for_older_llvm(text) if llvm.llvm_version_info[0] < FIRST_CURRENT else text
    text = f"{text}\nattributes #0 = {{ nounwind {probes} }}"

    def emitted() -> bytes:
        with _target_machine(processor) as machine, llvm.parse_assembly(text) as module:
            module.triple = machine.triple
            module.verify()
            return bytes(machine.emit_object(module))

    versions = sys.modules["llvmlite"].__version__, llvm.llvm_version_info
    return disk.cached(f"{versions} {processor} {processor.target} {_OPTIONS}\n{text}", emitted)


def _target_machine(processor: Processor) -> Any:
    target = load_llvm().Target.from_triple(processor.target)
    return target.create_target_machine(processor.name, processor.features, **_OPTIONS)


def _linked(code: bytes, processor: Processor) -> Compiled:
    llvm, machine = load_llvm(), _target_machine(processor)
    addresses = {name: _address(name, processor) for name in sorted(undefined_symbols(code))}
    declarations = llvm.parse_assembly("\n".join(f'declare void @"{name}"()' for name in addresses))
    declarations.triple = machine.triple
    owner = llvm.create_mcjit_compiler(declarations, machine)
    for name, address in addresses.items():
        owner.add_global_mapping(declarations.get_function(name), address)
    owner.add_object_file(llvm.ObjectFileRef.from_data(code))
    owner.finalize_object()
    if not (start := owner.get_function_address("run")):
        raise LookupError("the linked code has no entry")
    return Compiled(ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(start), owner)


def _address(name: str, processor: Processor) -> int:
    if name in (supplied := processor.supplied):
        function = getattr(ctypes.CDLL(supplied[name]), name, None)
        if function and (address := ctypes.cast(function, ctypes.c_void_p).value):
            return address
    raise LookupError(f"the code needs the function {name}, which is not at hand")
