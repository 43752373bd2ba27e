"""A loop's assembly language, as LLVM 14 and 15 read it.

Numba 0.60 and 0.61 hold llvmlite to those. Their pointers say what they point to, and a constant vector lists
every lane. The switch for untyped pointers is no help: it belongs to the whole process, and so to Numba too.
"""

import re

FIRST_CURRENT = 20  # llvmlite went from LLVM 15 straight to this one
_TYPED_POINTERS = [
    # The table holds i64, and nothing else does. Any other address counts bytes until it is used.
    (r"(?<=i64, )ptr|ptr(?= %table)", "i64*"),
    (r"^(\S+) = load ([^,]+), ptr (\S+),", r"\1.at = bitcast i8* \3 to \2*\n\1 = load \2, \2* \1.at,"),
    (r"^store (<.+?>|\w+) (.+), ptr (\S+),", r"\3.at = bitcast i8* \3 to \1*\nstore \1 \2, \1* \3.at,"),
    (r"\bptr (addrspace\(\d\))", r"i8 \1*"),
    (r"\bptr\b", "i8*"),
    (r"prefetch\.p0", "prefetch.p0i8"),
]


def for_older_llvm(text: str) -> str:
    for pattern, replacement in _TYPED_POINTERS:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    if vector := re.search(r"<(\d+) x ", text):  # All of a loop's vectors have one width.
        width = int(vector[1])
        text = re.sub(r"splat \((.+?)\)", lambda splat: f"<{', '.join([splat[1]] * width)}>", text)
    return text
