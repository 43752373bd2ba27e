"""A loop as a function for the CPU, in LLVM's assembly language.

The work is cut into units: one chain and one group of `width` lanes. The function computes once what is the
same for a whole chain. For each unit it computes what does not change along a lane, runs along the rows, and
then stores what was added up. It is called as `run(table, workspace)`. Sizes, addresses and strides are read
from that table, so one function serves data of any size. Each thread has a workspace of its own, for the
arrays.
"""

import numpy as np

from torchlsdem.engine.backends.llvm.writer import LoopWriter
from torchlsdem.engine.compiler.graph import Phase
from torchlsdem.engine.compiler.loops import Loop, Operand
from torchlsdem.engine.compiler.schedule import Section

# The table opens with these. Threads take `share` units at a time, by adding to `taken`.
HEADER = ("taken", "share", "units", "groups", "rows")
_LOOKAHEAD = 3  # rows. They lie far apart in memory, where the processor would not fetch ahead by itself


class Assembler(LoopWriter):
    """`registers` is the bytes that those for vectors hold."""

    def __init__(self, loop: Loop, width: int, registers: int = 512) -> None:
        super().__init__(loop, width, registers, constants_apart=False)
        self._offsets: dict[int, str] = {}
        self._strides: dict[int, list[str]] = {}  # an operand's, by row and along each axis of its scalars
        self._pointers: dict[tuple[int, tuple[int, ...]], str] = {}  # by operand and index, in row 0
        line, emit = self.lines.append, self.emit
        line("define void @run(ptr %table, ptr %work) #0 {\nentry:")
        count = len(HEADER) + sum(4 + operand.scalars.ndim for operand in loop.operands)
        table = [
            emit(f"load i64, ptr {emit(f'getelementptr i64, ptr %table, i64 {k}')}") for k in range(count)
        ]
        _, share, units, groups, rows = table[: len(HEADER)]
        line(f"br label %take\ntake:\n%from = atomicrmw add ptr %table, i64 {share} monotonic")
        line(f"%more = icmp slt i64 %from, {units}\n%to = add i64 %from, {share}")
        line("br i1 %more, label %setup, label %done\ndone:\nret void")

        line("setup:\n%opening = phi i64 [%from, %take], [%next_unit, %continue]")
        line(f"%chain = sdiv i64 %opening, {groups}\n%offset = mul i64 %chain, {groups}")
        entries = iter(table[len(HEADER) :])
        places = [
            (operand, [next(entries) for _ in range(4 + operand.scalars.ndim)]) for operand in loop.operands
        ]
        self._locate([place for place in places if place[0].is_shared])
        self.run(Section.SHARED)
        line("br label %before\nbefore:\n%unit = phi i64 [%opening, %setup], [%next_unit, %continue]")
        line("%group = sub i64 %unit, %offset")
        self._locate([place for place in places if not place[0].is_shared])
        self.run(Section.BEFORE)
        self.along_rows("0", rows)
        self.run(Section.AFTER)
        line(f"%next_unit = add i64 %unit, 1\n%inside = icmp slt i64 %next_unit, {units}")
        line("%mine = icmp slt i64 %next_unit, %to\n%onward = and i1 %inside, %mine")
        line("br i1 %onward, label %continue, label %take\ncontinue:")
        line(f"%next_group = add i64 %group, 1\n%same = icmp slt i64 %next_group, {groups}")
        line("br i1 %same, label %before, label %setup\n}")

    def _locate(self, places: list[tuple[Operand, list[str]]]) -> None:
        """The address in row 0 of each entry that is used."""
        emit = self.emit
        for operand, (base, by_chain, by_row, by_group, *strides) in places:
            self._strides[id(operand)] = [by_row, *strides]
            for stride, position in [(by_chain, "%chain"), (by_group, "%group")][: 2 - operand.is_shared]:
                base = emit(f"add i64 {base}, {emit(f'mul i64 {stride}, {position}')}")
            for index, scalar in np.ndenumerate(operand.scalars):
                if scalar in self.needed:
                    address = base
                    for stride, position in zip(strides, index, strict=True):
                        if position:
                            address = emit(f"add i64 {address}, {emit(f'mul i64 {stride}, {position}')}")
                    self._pointers[id(operand), index] = emit(f"inttoptr i64 {address} to ptr")

    def entry_of(self, operand: Operand, index: tuple[int, ...]) -> str:
        pointer, by_row, emit = self._pointers[id(operand), index], self._strides[id(operand)][0], self.emit
        if operand.phase != Phase.DURING:
            return pointer
        if id(operand) not in self._offsets:
            self._offsets[id(operand)] = emit(f"mul i64 {by_row}, %row")
        pointer = emit(f"getelementptr i8, ptr {pointer}, i64 {self._offsets[id(operand)]}")
        if self.width > 1:
            self.prefetch(self.at(pointer, (by_row, _LOOKAHEAD)), operand.scalars[index].kind)
        return pointer

    def array_of(self, operand: Operand) -> tuple[str, str, str]:
        by_row, by_entry = self._strides[id(operand)]
        by_row, row = (by_row, "%row") if operand.phase == Phase.DURING else ("0", "0")
        ahead = self.emit(f"mul i64 {by_row}, {_LOOKAHEAD}")
        return self.at(self._pointers[id(operand), (0,)], (by_row, row)), by_entry, ahead
