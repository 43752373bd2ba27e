"""A loop as a GPU's kernel, in LLVM's assembly language.

A thread takes one run of rows in one lane of one chain. Neighbouring threads have neighbouring lanes, whose
numbers lie side by side in memory. A scan has a single run. A map has many, and each thread writes its own
part of any sum, for torch to add up.

The kernel's one parameter is the table, by value, and cut down to the entries that it uses. A thread's arrays
are in its local memory, or if they are large in its part of a tensor. All threads read the same constants.
"""

from torchlsdem.engine.backends.llvm.writer import LoopWriter
from torchlsdem.engine.compiler.graph import Phase, Scalar, ancestors
from torchlsdem.engine.compiler.loops import Loop, Operand
from torchlsdem.engine.compiler.schedule import Section

# A run has `run` rows, but for the last. The last two are addresses.
HEADER = ("threads", "lanes", "runs", "run", "rows", "constants", "workspaces")
# The driver sets local memory aside for as many threads as the GPU can hold, however few are launched.
MOST_LOCAL_BYTES = 2**14
BLOCK = 64  # threads. Small blocks spread a small study over more multiprocessors
_REGISTERS = 2048  # bytes, for the sums of a matrix product


class ThreadWriter(LoopWriter):
    """`used` has the places, in the whole table, of the entries in the kernel's parameter."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop, 1, _REGISTERS, constants_apart=True)
        self.used: list[int] = []
        self.has_own_workspace = self.schedule.size <= MOST_LOCAL_BYTES
        self._zero = "0"  # added to each address
        self._starts, place = {}, len(HEADER)
        for operand in loop.operands:
            self._starts[id(operand)], place = place, place + 4 + operand.scalars.ndim
        self._addresses: dict[tuple[int, tuple[int, ...]], str] = {}
        line, emit = self.lines.append, self.emit
        line("")
        self._find_thread()
        self.run(Section.SHARED)
        self.run(Section.BEFORE)
        first = emit(f"mul i64 %part, {self._header('run')}")
        end, rows = emit(f"add i64 {first}, {self._header('run')}"), self._header("rows")
        stop = emit(f"select i1 {emit(f'icmp slt i64 {end}, {rows}')}, i64 {end}, i64 {rows}")
        self.along_rows(first, stop)
        self._work_out_again(stop)
        self.run(Section.AFTER)
        line("ret void\n}")
        reads = (
            f"%entry{k} = extractvalue [{len(self.used)} x i64] %table, {k}" for k in range(len(self.used))
        )
        self.lines[0] = "\n".join(
            [f"define ptx_kernel void @run([{len(self.used)} x i64] %table) #0 {{\nentry:", *reads]
        )

    def _work_out_again(self, stop: str) -> None:
        """What is needed before the rows and after them does not hold registers meanwhile."""
        steps = self.schedule.steps
        during, after = (
            {x for step in steps[section] for node in step.nodes for x in node.needs}
            for section in (Section.DURING, Section.AFTER)
        )
        early = steps[Section.SHARED] + steps[Section.BEFORE]
        computed = [step.nodes[0] for step in early if step.op == "scalar" and not step.reads]
        read = {x for x in self._reads if x.phase == Phase.BEFORE} - during
        dropped = {*computed, *read} - during
        again = dropped.intersection(ancestors(after, self.needed - dropped))
        self._forget(again, f"sub i64 %next_row, {stop}")
        for node in (node for node in computed if node in again):
            self.compute(node)
        self._forget(read, "lshr i64 %next_row, 62")

    def _forget(self, nodes: set[Scalar], zero: str) -> None:
        """Later reads are offset by a zero that no compiler sees through, or it would keep the old values."""
        numbers = {node.number for node in nodes}
        self.names = {key: name for key, name in self.names.items() if key[0] not in numbers}
        self._addresses, self._zero = {}, self.emit(zero)

    def _table(self, place: int) -> str:
        if place not in self.used:
            self.used.append(place)
        return f"%entry{self.used.index(place)}"

    def _header(self, name: str) -> str:
        return self._table(HEADER.index(name))

    def _find_thread(self) -> None:
        """Opens the block `before`, with its `%chain`, `%part` of the rows, `%lane` and workspace."""
        line, emit, size = self.lines.append, self.emit, self.schedule.size
        if self.has_own_workspace:
            line(f"%work = alloca i8, i32 {max(size, 1)}, align 8")
        for name in ("ctaid", "tid"):
            self.declarations.add(f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()")
            line(f"%{name} = call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()")
        threads, lanes, runs = (emit(f"trunc i64 {self._header(name)} to i32") for name in HEADER[:3])
        thread = emit(f"add i32 {emit(f'mul i32 %ctaid, {BLOCK}')}, %tid")
        line(f"br i1 {emit(f'icmp ult i32 {thread}, {threads}')}, label %before, label %idle")
        line("idle:\nret void\nbefore:")
        rest = emit(f"udiv i32 {thread}, {lanes}")
        found = {"lane": f"urem i32 {thread}, {lanes}", "part": f"urem i32 {rest}, {runs}"}
        for name, instruction in (found | {"chain": f"udiv i32 {rest}, {runs}"}).items():
            line(f"%{name} = zext i32 {emit(instruction)} to i64")
        if not self.has_own_workspace:
            offset = emit(f"mul i64 {emit(f'zext i32 {thread} to i64')}, {size}")
            line(f"%work = getelementptr i8, ptr {self._global(self._header('workspaces'))}, i64 {offset}")
        constants = self._global(self._header("constants"))
        line(f"%fixed = getelementptr i8, ptr {constants}, i64 {-size}")

    def _global(self, address: str) -> str:
        pointer = self.emit(f"inttoptr i64 {address} to ptr addrspace(1)")
        return self.emit(f"addrspacecast ptr addrspace(1) {pointer} to ptr")

    def _address(self, operand: Operand, index: tuple[int, ...]) -> str:
        """Each entry's is one stride on from another's, so that only the first need stay in a register."""
        if (key := (id(operand), index)) not in self._addresses:
            emit, start = self.emit, self._starts[id(operand)]
            if any(index):
                axis = max(axis for axis, position in enumerate(index) if position)
                before = self._address(operand, (*index[:axis], index[axis] - 1, *index[axis + 1 :]))
                address = emit(f"add i64 {before}, {self._table(start + 4 + axis)}")
            else:
                row = {Phase.DURING: "%row", Phase.AFTER: "%part"}.get(operand.phase)
                address = emit(f"add i64 {self._table(start)}, {self._zero}")
                for k, position in enumerate(["%chain", row, None if operand.is_shared else "%lane"], 1):
                    if position:
                        step = emit(f"mul i64 {self._table(start + k)}, {position}")
                        address = emit(f"add i64 {address}, {step}")
            self._addresses[key] = address
        return self._addresses[key]

    def entry_of(self, operand: Operand, index: tuple[int, ...]) -> str:
        return self._global(self._address(operand, index))

    def array_of(self, operand: Operand) -> tuple[str, str, str]:
        return self.entry_of(operand, (0,)), self._table(self._starts[id(operand)] + 4), "0"
