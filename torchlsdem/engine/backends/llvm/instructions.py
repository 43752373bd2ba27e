"""One function in LLVM's assembly language: its values, its arithmetic and its loops.

A value is *wide* if it has an entry for each lane, and so is a vector unless the width is 1. `dialects.py`
relies on each store having a pointer with a name of its own.
"""

import struct
from collections.abc import Callable, Sequence

from torchlsdem.engine.compiler.graph import BYTES, DOUBLE, FLAG, SINGLE, Scalar

_CACHE_LINE = 64
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INSTRUCTIONS = {op: f"{name} contract" for op, name in _ARITHMETIC.items()}
_INSTRUCTIONS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "and": "and", "or": "or"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "rint": "rint"}
# An integer of the same size, the bits of the mantissa, the exponent's bias, and the bits of √½.
_FORMATS = {SINGLE: ("i32", 23, 127, 0x3F3504F3), DOUBLE: ("i64", 52, 1023, 0x3FE6A09E667F3BCD)}

Index = str | int  # a value's name, or a number


class Function:
    """It adds what it calls to the module's `declarations`."""

    def __init__(self, width: int, declarations: set[str]) -> None:
        self.width, self.declarations = width, declarations
        self.lines: list[str] = []
        self.names: dict[tuple[int, bool], str] = {}  # by a node's number, and whether it is wide

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def type(self, kind: str, wide: bool) -> str:
        return f"<{self.width} x {kind}>" if wide and self.width > 1 else kind

    def literal(self, value: float, kind: str, wide: bool) -> str:
        is_real = kind in (SINGLE, DOUBLE)
        text = f"0x{struct.pack('>d', value).hex()}" if is_real else str(int(value))
        return f"splat ({kind} {text})" if wide and self.width > 1 else text

    def widened(self, value: str, kind: str) -> str:
        if self.width == 1:
            return value
        vector = self.type(kind, True)
        one = self.emit(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self.emit(
            f"shufflevector {vector} {one}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def value(self, node: Scalar, wide: bool) -> str:
        if node.value is not None:
            return self.literal(node.value, node.kind, wide)
        if (node.number, wide) not in self.names:
            is_widened = wide and not node.wide
            name = self.widened(self.value(node, False), node.kind) if is_widened else self.fetched(node)
            self.names[node.number, wide] = name
        return self.names[node.number, wide]

    def fetched(self, node: Scalar) -> str:
        """The value of a node that this function has not computed."""
        raise NotImplementedError

    def at(self, pointer: str, *terms: tuple[Index, Index]) -> str:
        """The pointer, moved by each index times its stride in bytes."""
        offset = 0
        for index, stride in terms:
            if isinstance(index, int) and isinstance(stride, int):
                offset += index * stride
            elif index and stride:
                pointer = self.emit(
                    f"getelementptr i8, ptr {pointer}, i64 {self.emit(f'mul i64 {index}, {stride}')}"
                )
        return self.emit(f"getelementptr i8, ptr {pointer}, i64 {offset}")

    def load(self, pointer: str, kind: str, wide: bool) -> str:
        stored = self.type("i8" if kind == FLAG else kind, wide)
        name = self.emit(f"load {stored}, ptr {pointer}, align {BYTES[kind]}")
        return self.emit(f"icmp ne {stored} {name}, zeroinitializer") if kind == FLAG else name

    def store(self, value: str, pointer: str, kind: str, wide: bool) -> None:
        stored = self.type("i8" if kind == FLAG else kind, wide)
        if kind == FLAG:
            value = self.emit(f"zext {self.type(kind, wide)} {value} to {stored}")
        self.lines.append(f"store {stored} {value}, ptr {pointer}, align {BYTES[kind]}")

    def prefetch(self, pointer: str, kind: str) -> None:
        self.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        for offset in range(0, self.width * BYTES[kind], _CACHE_LINE):
            self.lines.append(
                f"call void @llvm.prefetch.p0(ptr {self.at(pointer, (offset, 1))}, i32 0, i32 3, i32 1)"
            )

    def repeat(
        self,
        start: Index,
        stop: Index,
        body: Callable[..., Sequence[str] | None],
        firsts: Sequence[str] = (),
        type: str = "",
    ) -> list[str]:
        """A loop. `body` takes the index and the values that are carried, and gives the next of those."""
        if isinstance(start, int) and stop == start + 1:
            return list(body(start, *firsts) or ())
        n, line = len(self.lines), self.lines.append
        index, carried = f"%index{n}", [f"%sum{n}.{k}" for k in range(len(firsts))]
        line("")
        line(f"%in{n} = icmp slt i64 {index}, {stop}\nbr i1 %in{n}, label %body{n}, label %left{n}\nbody{n}:")
        following = body(index, *carried) or ()
        line(f"br label %next{n}\nnext{n}:\n%up{n} = add i64 {index}, 1\nbr label %test{n}\nleft{n}:")
        phis = [(index, "i64", start, f"%up{n}")]
        phis += [(name, type, *ends) for name, *ends in zip(carried, firsts, following, strict=True)]  # type: ignore[misc]
        self.lines[n] = f"br label %enter{n}\nenter{n}:\nbr label %test{n}\ntest{n}:" + "".join(
            f"\n{name} = phi {kind} [{first}, %enter{n}], [{later}, %next{n}]"
            for name, kind, first, later in phis
        )
        return carried

    def arithmetic(self, op: str, kind: str, wide: bool, *values: str) -> str:
        """An operation whose arguments and result are of one kind, or a comparison."""
        given = self.type(kind, wide)
        if op in _INSTRUCTIONS:
            return self.emit(f"{_INSTRUCTIONS[op]} {given} {', '.join(values)}")
        return self._call(
            given, f"llvm.{_INTRINSICS[op]}.{self._suffix(kind, wide)}", [f"{given} {values[0]}"]
        )

    def _suffix(self, kind: str, wide: bool) -> str:
        return f"v{self.width}" * (wide and self.width > 1) + ("f32" if kind == SINGLE else "f64")

    def compute(self, node: Scalar) -> None:
        self.names[node.number, node.wide] = self._operation(node)

    def _operation(self, node: Scalar) -> str:
        emit, op, wide, kind = self.emit, node.op, node.wide or node.op == "across", node.args[0].kind
        values = [self.value(arg, wide) for arg in node.needs]
        typed = [f"{self.type(a.kind, wide)} {value}" for a, value in zip(node.args, values, strict=False)]
        if op in _INSTRUCTIONS or op in _INTRINSICS:
            return self.arithmetic(op, kind, wide, *values)
        match op:
            case "slopes" | "copy" | "widen":
                return values[0]
            case "select":
                return emit(f"select {', '.join(typed)}")
            case "not":
                return emit(f"xor {typed[0]}, {self.literal(1, FLAG, wide)}")
            case "cast":
                return emit(
                    f"{'fpext' if kind == SINGLE else 'fptrunc'} {typed[0]} to {self.type(node.kind, wide)}"
                )
            case "across" if self.width == 1:
                return values[0]
            case "across":
                name = f"llvm.vector.reduce.fadd.{self._suffix(kind, wide)}"
                return self._call(kind, name, [f"{kind} -0.0", *typed], "reassoc")
        return self._bits(op, kind, wide, typed[0])

    def _bits(self, op: str, kind: str, wide: bool, x: str) -> str:
        """2^x for a whole x, or the parts of x = mantissa · 2^exponent with √½ ≤ mantissa < √2."""
        emit, (integer, digits, bias, lowest) = self.emit, _FORMATS[kind]
        real = self.type(kind, wide)
        whole = self.type(integer, wide)
        shift = self.literal(digits, integer, wide)
        if op == "two_to":  # The sum has x + bias in its lowest bits.
            padded = emit(f"fadd {x}, {self.literal(2.0**digits + bias, kind, wide)}")
            bits = emit(f"shl {whole} {emit(f'bitcast {real} {padded} to {whole}')}, {shift}")
            return emit(f"bitcast {whole} {bits} to {real}")
        bits = emit(f"bitcast {x} to {whole}")
        exponent = emit(
            f"ashr {whole} {emit(f'sub {whole} {bits}, {self.literal(lowest, integer, wide)}')}, {shift}"
        )
        if op == "exponent":
            short = self.type("i32", wide)
            exponent = exponent if kind == SINGLE else emit(f"trunc {whole} {exponent} to {short}")
            return emit(f"sitofp {short} {exponent} to {real}")
        mantissa = emit(f"sub {whole} {bits}, {emit(f'shl {whole} {exponent}, {shift}')}")
        return emit(f"bitcast {whole} {mantissa} to {real}")

    def _call(self, result: str, name: str, typed: list[str], flags: str = "") -> str:
        types = [
            argument.partition(">")[0] + ">" if argument[0] == "<" else argument.split()[0]
            for argument in typed
        ]
        self.declarations.add(f"declare {result} @{name}({', '.join(types)})")
        return self.emit(f"call {flags} {result} @{name}({', '.join(typed)})")
