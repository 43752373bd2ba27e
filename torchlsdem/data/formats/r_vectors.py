"""The vectors in a parsed R file, each measured before it is written out.

R saves 1:n as three numbers, and as.character(x) as x. Such a compact form (ALTREP) may be of any length in a
few bytes, so the parser is told to leave them as they are, and only those that the table needs are expanded.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchlsdem.data.files import CELL, Room

Node = Any  # an RObject of the rdata library
_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")
_SEQUENCES = {"compact_intseq": np.int32, "compact_realseq": np.float64}
_DEFERRED = "deferred_string"
_FORMATTED = 16 * CELL  # what a number costs once the library has made text of it


def tagged(pairs: Node) -> Iterator[tuple[Node, Node]]:
    """The tag and the value of each item in a pairlist."""
    while pairs is not None and pairs.info.type.name == "LIST":
        yield pairs.tag, pairs.value[0]
        pairs = pairs.value[1]


def _symbol(node: Node) -> Node:
    return (node.referenced_object or node).value


def _form(node: Node) -> str:
    """The name of a compact form, or else of the type."""
    kind: str = node.info.type.name
    return _symbol(node.value[0].value[0]).value.decode() if kind == "ALTREP" else kind


def _unwrapped(node: Node) -> Node:
    while _form(node).startswith("wrap_"):
        node = node.value[1].value[0]
    return node


def attributes(node: Node) -> dict[str, Node]:
    pairs = node.value[2] if node.info.type.name == "ALTREP" else node.attributes
    return {_symbol(tag).value.decode(errors="replace"): value for tag, value in tagged(pairs)}


def items(node: Node) -> list[Node] | None:
    """Those of a list, and None for anything else."""
    node = _unwrapped(node)
    return node.value if _form(node) == "VEC" else None


def is_vector(node: Node) -> bool:
    kind = _unwrapped(node).info.type.name
    return kind in _ATOMIC or kind == "ALTREP"


def length(node: Node) -> int:
    node = _unwrapped(node)
    if (form := _form(node)) == _DEFERRED:
        return length(node.value[1].value[0])
    if form in _ATOMIC:
        return len(node.value)
    if form not in _SEQUENCES or node.value[1].value[0] < 0:
        raise ValueError(f"a vector of the form {form}")
    return int(node.value[1].value[0])


class Vectors:
    """Writes out one file's vectors, until together they would outgrow it."""

    def __init__(self, room: Room, encoding: str) -> None:
        self._room, self._encoding = room, encoding
        self._spent = 0

    def name(self, tag: Node) -> str:
        return str(self._text([_symbol(tag)])[0])

    def values(self, node: Node) -> np.ndarray:
        import rdata

        node = _unwrapped(node)
        form, count = _form(node), length(node)
        self._spent += count * (_FORMATTED if form == _DEFERRED else CELL)
        self._room.check_growth(self._spent)
        if form in _SEQUENCES:
            _, start, step = node.value[1].value
            return np.asarray(start + step * np.arange(count), dtype=_SEQUENCES[form])
        if form == _DEFERRED:
            numbers, digits = (state := node.value[1]).value
            state = replace(state, value=(replace(numbers, value=self.values(numbers)), digits))
            return self._text(rdata.parser.DEFAULT_ALTREP_MAP[_DEFERRED.encode()](state)[1])
        return self._text(node.value) if form == "STR" else node.value

    def _text(self, strings: list[Node]) -> np.ndarray:
        """As objects: the library's own arrays give every string the room of the longest."""
        from rdata.conversion import convert_char

        return np.array(
            [convert_char(each, default_encoding=self._encoding) for each in strings], dtype=object
        )
