"""A loop's sections as instructions. A subclass writes the function around them, and finds the operands."""

from abc import ABC, abstractmethod

import numpy as np

from torchlsdem.engine.backends.llvm.instructions import Function
from torchlsdem.engine.backends.llvm.subroutines import Subroutines
from torchlsdem.engine.compiler.graph import Phase, Scalar
from torchlsdem.engine.compiler.loops import Loop, Operand
from torchlsdem.engine.compiler.schedule import Schedule, Section


class LoopWriter(Function, ABC):
    """`work` is roughly the operations in each section. The `schedule` says what the workspace must hold."""

    def __init__(self, loop: Loop, width: int, registers: int, constants_apart: bool) -> None:
        super().__init__(width, set())
        self.loop, self.schedule = loop, Schedule(loop, width)
        self.needed, self.work = set(self.schedule.needed), dict.fromkeys(Section, 0)
        self._subroutines = Subroutines(self, self.schedule, registers, constants_apart)
        entries = [
            (scalar, operand, index)
            for operand in loop.operands
            for index, scalar in np.ndenumerate(operand.scalars)
            if not scalar.size
        ]
        self._reads = {
            scalar: (operand, index) for scalar, operand, index in entries if not operand.is_written
        }
        self._writes = [entry for entry in entries if entry[1].is_written]

    @property
    def text(self) -> str:
        """The module, but for its attributes #0."""
        return "\n".join([*sorted(self.declarations), *self._subroutines.texts(), *self.lines])

    @abstractmethod
    def entry_of(self, operand: Operand, index: tuple[int, ...]) -> str:
        """The pointer to one of its scalars, in the present row."""

    @abstractmethod
    def array_of(self, operand: Operand) -> tuple[str, str, str]:
        """The pointer to its array in the present row, the entries' stride, and how far to fetch ahead."""

    def fetched(self, node: Scalar) -> str:
        return self.load(self.entry_of(*self._reads[node]), node.kind, node.wide)

    def run(self, section: Section) -> None:
        start = len(self.lines)
        for step in self.schedule.steps[section]:
            if step.operand:
                self.work[section] += self._subroutines.transfer(step, *self.array_of(step.operand))
            elif step.op == "scalar" and not step.reads:
                self.compute(step.nodes[0])
            else:
                self.work[section] += self._subroutines.run(step)
        for scalar, operand, index in self._writes:
            if Section[operand.phase.name] == section:
                value = self.value(scalar, operand.wide)
                self.store(value, self.entry_of(operand, index), scalar.kind, operand.wide)
        self.work[section] += len(self.lines) - start

    def along_rows(self, first: str, stop: str) -> None:
        """From the block `before` to the block `after`, with `%row` counting. There is at least one row."""
        line, scalars = self.lines.append, [each for each in self.loop.carried if not each.current.size]
        # The loop must find what it shares with other rows ready, and widened.
        shared = [arg for step in self.schedule.steps[Section.DURING] for x in step.nodes for arg in x.needs]
        shared += [carried.following for carried in self.loop.carried]
        shared += [scalar for scalar, operand, _ in self._writes if operand.phase == Phase.DURING]
        for node in shared:
            if node.phase == Phase.BEFORE and not node.size:
                self.value(node, True)
        firsts = [self.value(carried.first, True) for carried in scalars]
        line(f"br label %during\nduring:\n%row = phi i64 [{first}, %before], [%next_row, %during]")
        self.names |= {(c.current.number, True): f"%carried{k}" for k, c in enumerate(scalars)}
        start, phis = len(self.lines), []
        self.run(Section.DURING)
        for k, (carried, opening) in enumerate(zip(scalars, firsts, strict=True)):
            following, kind = self.value(carried.following, True), self.type(carried.current.kind, True)
            phis.append(f"%carried{k} = phi {kind} [{opening}, %before], [{following}, %during]")
            if carried.last is not None:
                self.names[carried.last.number, True] = following
        self.lines[start:start] = phis
        line(f"%next_row = add i64 %row, 1\n%again = icmp slt i64 %next_row, {stop}")
        line("br i1 %again, label %during, label %after\nafter:")
