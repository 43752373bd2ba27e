"""The symbols that a piece of machine code needs from outside itself.

LLVM's linker gives one that it cannot find the address 0, or ends the process. So they are read beforehand.
"""

import struct
from collections.abc import Iterator

_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"  # both for 64 bits, with the low byte first
_SYMBOL_TABLE = 2  # the type of ELF's section, and of Mach-O's command


def undefined_symbols(code: bytes) -> set[str]:
    """Their names as C spells them, without the underscore that Mach-O puts in front."""
    if code.startswith(_ELF):
        return set(_in_elf(code))
    if code.startswith(_MACH_O):
        return {name.removeprefix("_") for name in _in_mach_o(code)}
    raise ValueError("the object code is neither 64-bit ELF nor Mach-O")


def _in_elf(code: bytes) -> Iterator[str]:
    start, size, count = struct.unpack_from("<40xQ10xHH", code)
    sections = [struct.unpack_from("<4xI16xQQI", code, start + k * size) for k in range(count)]
    for kind, offset, length, link in sections:
        if kind == _SYMBOL_TABLE:
            for name, section in struct.iter_unpack("<I2xH16x", code[offset : offset + length]):
                if name and not section:
                    yield _string(code, sections[link][1] + name)


def _in_mach_o(code: bytes) -> Iterator[str]:
    (commands,), position = struct.unpack_from("<16xI", code), 32
    for _ in range(commands):
        kind, size = struct.unpack_from("<II", code, position)
        if kind == _SYMBOL_TABLE:
            offset, count, strings = struct.unpack_from("<8xIII", code, position)
            for name, section in struct.iter_unpack("<IxB10x", code[offset : offset + 16 * count]):
                if name and not section:
                    yield _string(code, strings + name)
        position += size


def _string(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()
