"""A loop over a graph, as LLVM's assembly language.

The work is cut into units: one chain and one group of `width` lanes. The function computes once what is the
same for a whole chain. For each unit it computes what does not change along a lane, runs along the rows, and
then stores what was added up. It is called as `run(table, workspace)`. Sizes, addresses and strides are read
from that table, so one function serves data of any size. An operand's entries there are its address and then
its strides in bytes: by chain, by row, by group, and along each axis of its scalars. Each thread has a
workspace of its own, for the arrays.
"""

import numpy as np

from torchlsdem.engine.backends.cpu.instructions import Function
from torchlsdem.engine.backends.cpu.subroutines import Subroutines
from torchlsdem.engine.compiler.graph import Phase, Scalar
from torchlsdem.engine.compiler.loops import Loop, Operand
from torchlsdem.engine.compiler.schedule import Schedule, Section

# The table opens with these. Threads take `share` units at a time, by adding to `taken`.
HEADER = ("taken", "share", "units", "groups", "rows")
_LOOKAHEAD = 3  # rows. They lie far apart in memory, where the processor would not fetch ahead by itself


class Assembler(Function):
    """`text` is the module but for its attributes #0. `registers` is the bytes that those for vectors hold.

    `work` is roughly the operations in each section. The `schedule` says what the workspace must hold.
    """

    def __init__(self, loop: Loop, width: int, registers: int = 512) -> None:
        super().__init__(width, set())
        self.loop, self.schedule = loop, Schedule(loop, width)
        self.work = dict.fromkeys(Section, 0)
        self._subroutines = Subroutines(self, self.schedule, registers)
        self._offsets: dict[int, str] = {}
        self._reads: dict[int, tuple[Operand, str, str]] = {}
        self._writes: list[tuple[Operand, str, str, Scalar]] = []
        self._arrays: dict[
            int, tuple[str, str, str]
        ] = {}  # an operand's address, and strides by row and entry
        self._write()
        self.text = "\n".join([*sorted(self.declarations), *self._subroutines.texts(), *self.lines])

    def _write(self) -> None:
        loop, line, emit, needed = self.loop, self.lines.append, self.emit, self.schedule.needed
        scalars = [carried for carried in loop.carried if not carried.current.size]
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
        self._locate([place for place in places if place[0].is_shared], set(needed))
        self._run(Section.SHARED)
        line("br label %before\nbefore:\n%unit = phi i64 [%opening, %setup], [%next_unit, %continue]")
        line("%group = sub i64 %unit, %offset")
        self._locate([place for place in places if not place[0].is_shared], set(needed))
        self._run(Section.BEFORE)
        # The loop must find what it shares with other rows ready, and widened.
        shared = [arg for step in self.schedule.steps[Section.DURING] for x in step.nodes for arg in x.needs]
        shared += [carried.following for carried in loop.carried]
        shared += [scalar for operand, _, _, scalar in self._writes if operand.phase == Phase.DURING]
        for node in shared:
            if node.phase == Phase.BEFORE and not node.size:
                self.value(node, True)
        firsts = [self.value(carried.first, True) for carried in scalars]
        line("br label %during\nduring:\n%row = phi i64 [0, %before], [%next_row, %during]")
        self.names |= {(c.current.number, True): f"%carried{k}" for k, c in enumerate(scalars)}
        start, phis = len(self.lines), []
        self._run(Section.DURING)
        for k, (carried, first) in enumerate(zip(scalars, firsts, strict=True)):
            following, kind = self.value(carried.following, True), self.type(carried.current.kind, True)
            phis.append(f"%carried{k} = phi {kind} [{first}, %before], [{following}, %during]")
            if carried.last is not None:
                self.names[carried.last.number, True] = following
        self.lines[start:start] = phis
        line(f"%next_row = add i64 %row, 1\n%again = icmp slt i64 %next_row, {rows}")
        line("br i1 %again, label %during, label %after\nafter:")
        self._run(Section.AFTER)
        line(f"%next_unit = add i64 %unit, 1\n%inside = icmp slt i64 %next_unit, {units}")
        line("%mine = icmp slt i64 %next_unit, %to\n%onward = and i1 %inside, %mine")
        line("br i1 %onward, label %continue, label %take\ncontinue:")
        line(f"%next_group = add i64 %group, 1\n%same = icmp slt i64 %next_group, {groups}")
        line("br i1 %same, label %before, label %setup\n}")

    def _locate(self, places: list[tuple[Operand, list[str]]], needed: set[Scalar]) -> None:
        """The address in row 0 of each entry that is used."""
        emit = self.emit
        for operand, (base, by_chain, by_row, by_group, *strides) in places:
            for stride, position in [(by_chain, "%chain"), (by_group, "%group")][: 2 - operand.is_shared]:
                base = emit(f"add i64 {base}, {emit(f'mul i64 {stride}, {position}')}")
            for index, scalar in np.ndenumerate(operand.scalars):
                if scalar in needed:
                    address = base
                    for stride, position in zip(strides, index, strict=True):
                        if position:
                            address = emit(f"add i64 {address}, {emit(f'mul i64 {stride}, {position}')}")
                    pointer = emit(f"inttoptr i64 {address} to ptr")
                    if scalar.size:
                        self._arrays[id(operand)] = pointer, by_row, strides[0]
                    elif operand.is_written:
                        self._writes.append((operand, pointer, by_row, scalar))
                    else:
                        self._reads[scalar.number] = operand, pointer, by_row

    def _pointer(self, operand: Operand, pointer: str, by_row: str, kind: str) -> str:
        if operand.phase != Phase.DURING:
            return pointer
        emit = self.emit
        if id(operand) not in self._offsets:
            self._offsets[id(operand)] = emit(f"mul i64 {by_row}, %row")
        pointer = emit(f"getelementptr i8, ptr {pointer}, i64 {self._offsets[id(operand)]}")
        if self.width > 1:
            self.prefetch(self.at(pointer, (by_row, _LOOKAHEAD)), kind)
        return pointer

    def fetched(self, node: Scalar) -> str:
        return self.load(self._pointer(*self._reads[node.number], node.kind), node.kind, node.wide)

    def _run(self, section: Section) -> None:
        start = len(self.lines)
        for step in self.schedule.steps[section]:
            if step.operand:
                pointer, by_row, by_entry = self._arrays[id(step.operand)]
                by_row, row = (by_row, "%row") if section == Section.DURING else ("0", "0")
                ahead = self.emit(f"mul i64 {by_row}, {_LOOKAHEAD}")
                self.work[section] += self._subroutines.transfer(
                    step, self.at(pointer, (by_row, row)), by_entry, ahead
                )
            elif step.op == "scalar" and not step.reads:
                self.compute(step.nodes[0])
            else:
                self.work[section] += self._subroutines.run(step)
        for operand, pointer, by_row, scalar in self._writes:
            if Section[operand.phase.name] == section:
                value = self.value(scalar, operand.wide)
                self.store(
                    value, self._pointer(operand, pointer, by_row, scalar.kind), scalar.kind, operand.wide
                )
        self.work[section] += len(self.lines) - start
