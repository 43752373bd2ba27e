"""A loop over a graph, as LLVM's assembly language.

The work is cut into units: one chain and one group of `width` lanes. The function computes once what is the
same for a whole chain. For each unit it computes what does not change along a lane, runs along the rows, and
then stores what was added up. It is called as `run(table)`. Sizes, addresses and strides are read from that
table, so one function serves data of any size. An operand's entries there are its address and then its
strides in bytes: by chain, by row, by group, and along each axis of its scalars.
"""

import struct

import numpy as np

from torchlsdem.engine.compiler.graph import DOUBLE, FLAG, SINGLE, Phase, Scalar, ancestors
from torchlsdem.engine.compiler.loops import Loop, Operand

# The table opens with these. Threads take `share` units at a time, by adding to `taken`.
HEADER = ("taken", "share", "units", "groups", "rows")
_LOOKAHEAD = 3  # rows. They lie far apart in memory, where the processor would not fetch ahead by itself
_CACHE_LINE, _BYTES = 64, {SINGLE: 4, DOUBLE: 8, FLAG: 1}
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INSTRUCTIONS = {op: f"{name} contract" for op, name in _ARITHMETIC.items()}
_INSTRUCTIONS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "and": "and", "or": "or"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "rint": "rint"}
# An integer of the same size, the bits of the mantissa, the exponent's bias, and the bits of √½.
_FORMATS = {SINGLE: ("i32", 23, 127, 0x3F3504F3), DOUBLE: ("i64", 52, 1023, 0x3FE6A09E667F3BCD)}


class Assembler:
    """`text` is the module but for its attributes #0, and `size` roughly the operations for one row."""

    def __init__(self, loop: Loop, width: int) -> None:
        self.loop, self.width, self.size = loop, width, 0
        self._lines: list[str] = []
        self._declarations: set[str] = set()
        self._names: dict[tuple[int, bool], str] = {}
        self._offsets: dict[int, str] = {}
        self._reads: dict[int, tuple[Operand, str, str]] = {}
        self._writes: list[tuple[Operand, str, str, Scalar]] = []
        self._write()
        self.text = "\n".join([*sorted(self._declarations), *self._lines])

    def _write(self) -> None:
        loop, line, emit = self.loop, self._lines.append, self._emit
        read = {
            scalar for operand in loop.operands if not operand.is_written for scalar in operand.scalars.flat
        }
        needed = ancestors(loop.results(), read)
        nodes = [node for node in needed if node not in read]
        line("define void @run(ptr %table) #0 {\nentry:")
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
        self._compute([node for node in nodes if not node.wide], Phase.BEFORE)
        line("br label %before\nbefore:\n%unit = phi i64 [%opening, %setup], [%next_unit, %continue]")
        line("%group = sub i64 %unit, %offset")
        self._locate([place for place in places if not place[0].is_shared], set(needed))
        self._compute([node for node in nodes if node.wide], Phase.BEFORE)
        # The loop must find what it shares with other rows ready, and widened.
        shared = [arg for node in nodes if node.phase == Phase.DURING for arg in node.needs]
        shared += [carried.following for carried in loop.carried]
        shared += [scalar for operand, _, _, scalar in self._writes if operand.phase == Phase.DURING]
        for node in shared:
            if node.phase == Phase.BEFORE:
                self._value(node, True)
        firsts = [self._value(carried.first, True) for carried in loop.carried]
        line("br label %during\nduring:\n%row = phi i64 [0, %before], [%next_row, %during]")
        self._names |= {(c.current.number, True): f"%carried{k}" for k, c in enumerate(loop.carried)}
        start = len(self._lines)
        self._compute(nodes, Phase.DURING)
        self._store(Phase.DURING)
        self.size, phis = len(self._lines) - start, []
        for k, (carried, first) in enumerate(zip(loop.carried, firsts, strict=True)):
            following, kind = self._value(carried.following, True), self._type(carried.current.kind, True)
            phis.append(f"%carried{k} = phi {kind} [{first}, %before], [{following}, %during]")
            if carried.last is not None:
                self._names[carried.last.number, True] = following
        self._lines[start:start] = phis
        line(f"%next_row = add i64 %row, 1\n%again = icmp slt i64 %next_row, {rows}")
        line("br i1 %again, label %during, label %after\nafter:")
        self._compute(nodes, Phase.AFTER)
        self._store(Phase.AFTER)
        line(f"%next_unit = add i64 %unit, 1\n%inside = icmp slt i64 %next_unit, {units}")
        line("%mine = icmp slt i64 %next_unit, %to\n%onward = and i1 %inside, %mine")
        line("br i1 %onward, label %continue, label %take\ncontinue:")
        line(f"%next_group = add i64 %group, 1\n%same = icmp slt i64 %next_group, {groups}")
        line("br i1 %same, label %before, label %setup\n}")

    def _locate(self, places: list[tuple[Operand, list[str]]], needed: set[Scalar]) -> None:
        """The address in row 0 of each entry that is used."""
        emit = self._emit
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
                    if operand.is_written:
                        self._writes.append((operand, pointer, by_row, scalar))
                    else:
                        self._reads[scalar.number] = operand, pointer, by_row

    def _pointer(self, operand: Operand, pointer: str, by_row: str, kind: str) -> str:
        if operand.phase != Phase.DURING:
            return pointer
        emit = self._emit
        if id(operand) not in self._offsets:
            self._offsets[id(operand)] = emit(f"mul i64 {by_row}, %row")
        pointer = emit(f"getelementptr i8, ptr {pointer}, i64 {self._offsets[id(operand)]}")
        if self.width > 1:
            ahead = emit(f"getelementptr i8, ptr {pointer}, i64 {emit(f'mul i64 {by_row}, {_LOOKAHEAD}')}")
            self._declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
            for offset in range(0, self.width * _BYTES[kind], _CACHE_LINE):
                line = emit(f"getelementptr i8, ptr {ahead}, i64 {offset}")
                self._lines.append(f"call void @llvm.prefetch.p0(ptr {line}, i32 0, i32 3, i32 1)")
        return pointer

    def _compute(self, nodes: list[Scalar], phase: Phase) -> None:
        for node in nodes:
            if node.phase == phase and node.value is None and node.op != "unknown":
                self._names[node.number, node.wide] = self._operation(node)

    def _store(self, phase: Phase) -> None:
        for operand, pointer, by_row, scalar in self._writes:
            if operand.phase == phase:
                value, kind = self._value(scalar, operand.wide), self._type(scalar.kind, operand.wide)
                if scalar.kind == FLAG:
                    byte = self._type("i8", operand.wide)
                    value, kind = self._emit(f"zext {kind} {value} to {byte}"), byte
                pointer = self._pointer(operand, pointer, by_row, scalar.kind)
                self._lines.append(f"store {kind} {value}, ptr {pointer}, align 1")

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _type(self, kind: str, wide: bool) -> str:
        return f"<{self.width} x {kind}>" if wide else kind

    def _literal(self, value: float, kind: str, wide: bool) -> str:
        is_real = kind in (SINGLE, DOUBLE)
        text = f"0x{struct.pack('>d', value).hex()}" if is_real else str(int(value))
        return f"splat ({kind} {text})" if wide else text

    def _value(self, node: Scalar, wide: bool) -> str:
        if node.value is not None:
            return self._literal(node.value, node.kind, wide)
        if (node.number, wide) not in self._names:
            kind = self._type(node.kind, wide)
            if wide and not node.wide:
                one = self._emit(
                    f"insertelement {kind} poison, {node.kind} {self._value(node, False)}, i32 0"
                )
                name = self._emit(
                    f"shufflevector {kind} {one}, {kind} poison, <{self.width} x i32> zeroinitializer"
                )
            else:
                stored = self._type("i8", wide) if node.kind == FLAG else kind
                name = self._emit(
                    f"load {stored}, ptr {self._pointer(*self._reads[node.number], node.kind)}, align 1"
                )
                if node.kind == FLAG:
                    name = self._emit(f"icmp ne {stored} {name}, zeroinitializer")
            self._names[node.number, wide] = name
        return self._names[node.number, wide]

    def _operation(self, node: Scalar) -> str:
        emit, op, wide, kind = self._emit, node.op, node.wide or node.op == "across", node.args[0].kind
        values = [self._value(arg, wide) for arg in node.needs]
        typed = [f"{self._type(a.kind, wide)} {value}" for a, value in zip(node.args, values, strict=False)]
        given, suffix = self._type(kind, wide), f"v{self.width}" * wide + ("f32" if kind == SINGLE else "f64")
        if op in _INSTRUCTIONS:
            return emit(f"{_INSTRUCTIONS[op]} {given} {', '.join(values)}")
        if op in _INTRINSICS:
            return self._call(given, f"llvm.{_INTRINSICS[op]}.{suffix}", typed)
        if op.startswith("call "):
            return self._by_lane(op.split()[1], typed) if wide else self._call(DOUBLE, op.split()[1], typed)
        match op:
            case "slopes":
                return values[0]
            case "select":
                return emit(f"select {', '.join(typed)}")
            case "not":
                return emit(f"xor {typed[0]}, {self._literal(1, FLAG, wide)}")
            case "cast":
                return emit(
                    f"{'fpext' if kind == SINGLE else 'fptrunc'} {typed[0]} to {self._type(node.kind, wide)}"
                )
            case "across":
                return self._call(
                    kind, f"llvm.vector.reduce.fadd.{suffix}", [f"{kind} -0.0", *typed], "reassoc"
                )
        return self._bits(op, kind, wide, typed[0])

    def _bits(self, op: str, kind: str, wide: bool, x: str) -> str:
        """2^x for a whole x, or the parts of x = mantissa · 2^exponent with √½ ≤ mantissa < √2."""
        emit, (integer, digits, bias, lowest) = self._emit, _FORMATS[kind]
        real = self._type(kind, wide)
        whole = self._type(integer, wide)
        shift = self._literal(digits, integer, wide)
        if op == "two_to":  # The sum has x + bias in its lowest bits.
            padded = emit(f"fadd {x}, {self._literal(2.0**digits + bias, kind, wide)}")
            bits = emit(f"shl {whole} {emit(f'bitcast {real} {padded} to {whole}')}, {shift}")
            return emit(f"bitcast {whole} {bits} to {real}")
        bits = emit(f"bitcast {x} to {whole}")
        exponent = emit(
            f"ashr {whole} {emit(f'sub {whole} {bits}, {self._literal(lowest, integer, wide)}')}, {shift}"
        )
        if op == "exponent":
            short = self._type("i32", wide)
            exponent = exponent if kind == SINGLE else emit(f"trunc {whole} {exponent} to {short}")
            return emit(f"sitofp {short} {exponent} to {real}")
        mantissa = emit(f"sub {whole} {bits}, {emit(f'shl {whole} {exponent}, {shift}')}")
        return emit(f"bitcast {whole} {mantissa} to {real}")

    def _call(self, result: str, name: str, typed: list[str], flags: str = "") -> str:
        types = [
            argument.partition(">")[0] + ">" if argument[0] == "<" else argument.split()[0]
            for argument in typed
        ]
        self._declarations.add(f"declare {result} @{name}({', '.join(types)})")
        return self._emit(f"call {flags} {result} @{name}({', '.join(typed)})")

    def _by_lane(self, name: str, typed: list[str]) -> str:
        result, vector = "poison", self._type(DOUBLE, True)
        for lane in range(self.width):
            arguments = [
                f"{DOUBLE} {self._emit(f'extractelement {argument}, i32 {lane}')}" for argument in typed
            ]
            value = self._call(DOUBLE, name, arguments)
            result = self._emit(f"insertelement {vector} {result}, {DOUBLE} {value}, i32 {lane}")
        return result
