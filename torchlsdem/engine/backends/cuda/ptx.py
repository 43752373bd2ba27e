"""From a kernel in LLVM's language to PTX, NVIDIA's portable assembly language, through llvmlite."""

import re
import sys
from functools import cache
from typing import Any

from torchlsdem.engine.backends.cuda.threads import BLOCK
from torchlsdem.engine.backends.llvm import disk
from torchlsdem.engine.backends.llvm.dialects import FIRST_CURRENT, for_older_llvm

TRIPLE = "nvptx64-nvidia-cuda"
# A driver takes PTX for its own GPU or any older one, in any version of the language up to its own. So one
# text serves every GPU and driver that torch itself runs on.
ARCHITECTURE, VERSION = "sm_50", "+ptx60"
OPTIMIZATION = 2
# Told that one block at a time will do, the driver spills no registers just to make room for more threads.
_BOUNDS = f".maxntid {BLOCK}, 1, 1\n.minnctapersm 1\n"
# Unrolling the loops over arrays triples the driver's time to compile.
_ROLLED = '.address_size 64\n.pragma "nounroll";'


@cache
def load_llvm() -> Any:
    """llvmlite's binding. It raises if that was built without the GPU's target."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.Target.from_triple(TRIPLE)
    return llvm


def ptx_of(text: str) -> str:
    llvm = load_llvm()
    text = for_older_llvm(text) if llvm.llvm_version_info[0] < FIRST_CURRENT else text
    text = f"{text}\nattributes #0 = {{ nounwind }}"

    def emitted() -> bytes:
        target = llvm.Target.from_triple(TRIPLE)
        with (
            target.create_target_machine(ARCHITECTURE, VERSION, OPTIMIZATION) as machine,
            llvm.parse_assembly(text) as module,
        ):
            module.triple, module.data_layout = TRIPLE, str(machine.target_data)
            module.verify()
            return str(machine.emit_assembly(module)).encode()

    versions = sys.modules["llvmlite"].__version__, llvm.llvm_version_info
    ptx = disk.cached(
        f"{versions} {TRIPLE} {ARCHITECTURE} {VERSION} {OPTIMIZATION}\n{text}", emitted
    ).decode()
    return re.sub(
        r"\.entry run\([^)]*\)\s*",
        lambda opening: opening[0] + _BOUNDS,
        ptx.replace(".address_size 64", _ROLLED),
    )
