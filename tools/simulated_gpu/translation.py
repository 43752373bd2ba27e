"""PTX as code for this processor, instruction by instruction, by the meanings in NVIDIA's manual.

It knows the instructions that the engine's kernels come to, and raises at any other. Every register is a
whole number of its width. Each access to memory is checked: it must be aligned, and lie in the thread's
local memory or in a tensor whose address the kernel was given.
"""

import re
from functools import cache

import llvmlite.binding as llvm
import numpy as np

from torchlsdem.engine.backends.cpu.linking import compiled
from torchlsdem.engine.backends.cuda.ptx import load_llvm

_FUNCTION = re.compile(r"\.(entry|func) (\w+)\(([^)]*)\)[^{;]*\{\n(.*?)\n\}", re.DOTALL)
_REALS = {32: "float", 64: "double"}
_WHOLE = {"add": "add", "sub": "sub", "mul": "mul", "and": "and", "or": "or", "xor": "xor"}
_COMPARISONS = {"eq": "oeq", "ne": "one", "num": "ord", "nan": "uno", "equ": "ueq", "neu": "une"}
_COMPARISONS |= {name: f"o{name}" for name in ("lt", "le", "gt", "ge")}
_COMPARISONS |= {f"{name}u": f"u{name}" for name in ("lt", "le", "gt", "ge")}
_ROUNDINGS = {"rni": "rint", "rmi": "floor"}
# `%state` has these, then the ranges' ends, and then a place for each access to remember its last range in.
_STATE = ("table", "blocks", "threads", "strayed", "scratch", "ranges", "memory", "%ctaid.x", "%tid.x")
_STRAYED, _SCRATCH, _RANGES, _MEMORY, _BLOCK, _THREAD = range(3, 9)
_CHECK = f"""define internal ptr @checked(ptr %state, i64 %address, i64 %bytes, i64 %site) noinline {{
entry:
%sites = load ptr, ptr getelementptr_{_MEMORY}
%remembered = getelementptr i64, ptr %sites, i64 %site
%first = load i64, ptr %remembered
%count = load i64, ptr getelementptr_{_RANGES}
%end = add i64 %address, %bytes
%mask = sub i64 %bytes, 1
%odd = and i64 %address, %mask
%aligned = icmp eq i64 %odd, 0
br i1 %aligned, label %try, label %stray
try:
%k = phi i64 [%first, %entry], [%following, %next]
%pair = getelementptr [2 x i64], ptr getelementptr_{len(_STATE)}, i64 %k
%low = load i64, ptr %pair
%second = getelementptr i64, ptr %pair, i64 1
%high = load i64, ptr %second
%above = icmp uge i64 %address, %low
%below = icmp ule i64 %end, %high
%inside = and i1 %above, %below
br i1 %inside, label %found, label %next
next:
%up = add i64 %k, 1
%following = urem i64 %up, %count
%around = icmp eq i64 %following, %first
br i1 %around, label %stray, label %try
found:
store i64 %k, ptr %remembered
%pointer = inttoptr i64 %address to ptr
ret ptr %pointer
stray:
store i64 1, ptr getelementptr_{_STRAYED}
%scratch = load ptr, ptr getelementptr_{_SCRATCH}
ret ptr %scratch
}}"""
# From the last thread to the first, which is not the order in which the CPU's own loops go.
_GRID = f"""define void @run(ptr %state, ptr %unused) {{
entry:
%table = load ptr, ptr %state
%blocks = load i64, ptr getelementptr_1
%threads = load i64, ptr getelementptr_2
%all = mul i64 %blocks, %threads
br label %each
each:
%left = phi i64 [%all, %entry], [%index, %each]
%index = sub i64 %left, 1
%block = udiv i64 %index, %threads
%thread = urem i64 %index, %threads
store i64 %block, ptr getelementptr_{_BLOCK}
store i64 %thread, ptr getelementptr_{_THREAD}
call void @ptx_run(ptr %state, ptr %table)
%more = icmp ne i64 %index, 0
br i1 %more, label %each, label %done
done:
ret void
}}"""


def _with_fields(text: str) -> str:
    fields = "".join(f"%field{k} = getelementptr i64, ptr %state, i64 {k}\n" for k in range(len(_STATE) + 1))
    return text.replace("entry:\n", f"entry:\n{fields}", 1).replace("getelementptr_", "%field")


def _bits(kind: str) -> int:
    return 1 if kind == "pred" else int(kind[1:])


class HostKernel:
    def __init__(self, ptx: str) -> None:
        self.ptx, self.sites, self.declarations = ptx, 0, set()
        self.most_threads = int(re.search(r"\.maxntid (\d+)", ptx)[1])
        self.parameter_bytes = int(re.search(r"run_param_0\[(\d+)\]", ptx)[1])
        self.local_bytes = sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", ptx)))
        bodies = [_Function(self, *found).text for found in _FUNCTION.findall(re.sub(r"//.*", "", ptx))]
        load_llvm()
        text = "\n".join([*sorted(self.declarations), _with_fields(_CHECK), _with_fields(_GRID), *bodies])
        with llvm.parse_assembly(text) as module:
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            machine = llvm.Target.from_default_triple().create_target_machine()
            passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
            self._code = compiled(re.sub(r"^attributes .*| #\d+", "", str(module), flags=re.MULTILINE))

    @classmethod
    @cache
    def of(cls, ptx: str) -> "HostKernel":
        return cls(ptx)

    def run(self, table: np.ndarray, ranges: np.ndarray, blocks: int, threads: int) -> bool:
        """Whether every access was allowed."""
        local, scratch = np.full(self.local_bytes // 16 + 1, np.nan, np.complex128), np.zeros(4)
        sites, start = np.zeros(self.sites + 1, np.int64), local.ctypes.data
        state = [
            table.ctypes.data,
            blocks,
            threads,
            0,
            scratch.ctypes.data,
            len(ranges) + 1,
            sites.ctypes.data,
        ]
        state = np.array([*state, 0, 0, start, start + self.local_bytes, *ranges.flat], np.int64)
        self._code.run(state.ctypes.data, None)
        return not state[_STRAYED]


class _Function:
    def __init__(self, kernel: HostKernel, kind: str, name: str, parameters: str, body: str) -> None:
        self.kernel, self.lines, self.widths = kernel, [], {}
        self.passed: dict[str, str] = {}  # the arguments of the next call
        own = re.findall(r"\.param \.\w+ (\w+)", parameters) if kind == "func" else []
        for statement in re.split(
            r";|(?<=:)\s", re.sub(r"^\s*[{}]\s*$|\{ +(?=\.reg)|;\s*\}", ";", body, flags=re.M)
        ):
            if statement := " ".join(statement.split()):
                self._statement(statement)
        arguments = ["ptr %state", *[f"i64 %{each}" for each in own], *["ptr %table"] * (kind == "entry")]
        registers = (f"%in.{name.lstrip('%')} = alloca i{bits}" for name, bits in self.widths.items())
        opening = f"define internal void @ptx_{name}({', '.join(arguments)}) noinline {{\nentry:"
        self.text = _with_fields("\n".join([opening, *registers, *self.lines, "unreachable\n}"]))

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%t{len(self.lines)} = {instruction}")
        return f"%t{len(self.lines) - 1}"

    def _statement(self, statement: str) -> None:
        if declared := re.fullmatch(r"\.reg \.(\w+) ?([%\w]+)(?:<(\d+)>)?", statement):
            kind, name, count = declared.groups()
            self.widths |= dict.fromkeys(
                [f"{name}{k}" for k in range(int(count))] if count else [name], _bits(kind)
            )
        elif statement.endswith(":"):
            self.lines.append(f'br label %"{statement[:-1]}"\n"{statement[:-1]}":')
        elif not statement.startswith((".local", ".param", ".pragma")):
            negated, guard, name, rest = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", statement).groups()
            operation, *options = name.split(".")
            operands, onward = re.findall(r"\{[^}]*\}|[^,\s()]+", rest), f"onward{len(self.lines)}"
            if operation == "bra":
                ends = [f'label %"{operands[0]}"', f"label %{onward}"][:: -1 if negated else 1]
                jump = f"br i1 {self.get(guard, 'pred')}, {', '.join(ends)}" if guard else f"br {ends[0]}"
                self.lines.append(f"{jump}\n{onward}:")
            elif guard:
                raise NotImplementedError(statement)
            elif operation == "ret":
                self.lines.append(f"ret void\n{onward}:")
            elif operation == "call":
                given = ["ptr %state", *(f"i64 {self.passed.pop(each)}" for each in operands[1:])]
                self.lines.append(f"call void @ptx_{operands[0]}({', '.join(given)})")
            elif operation in ("ld", "st"):
                self._access(operation, options, *operands[:: 1 if operation == "ld" else -1])
            else:
                self._compute(operation, options, *operands)

    def _resized(self, value: str, old: int, new: int, is_signed: bool = False) -> str:
        change = "trunc" if new < old else "sext" if is_signed else "zext"
        return value if old == new else self.emit(f"{change} i{old} {value} to i{new}")

    def get(self, operand: str, kind: str) -> str:
        bits = _bits(kind)
        if operand in _STATE or operand.startswith("__local_depot"):
            place = _STATE.index(operand) if operand in _STATE else len(_STATE)
            value = self._resized(self.emit(f"load i64, ptr getelementptr_{place}"), 64, bits)
        elif operand in self.widths:
            held = self.widths[operand]
            value = self._resized(self.emit(f"load i{held}, ptr %in.{operand.lstrip('%')}"), held, bits)
        else:
            number = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand, 0)
            value = str((number + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1))
        return self.emit(f"bitcast i{bits} {value} to {_REALS[bits]}") if kind[0] == "f" else value

    def put(self, register: str, value: str, kind: str) -> None:
        bits, held = _bits(kind), self.widths[register]
        value = self.emit(f"bitcast {_REALS[bits]} {value} to i{bits}") if kind[0] == "f" else value
        value = self._resized(value, bits, held, kind[0] == "s")
        self.lines.append(f"store i{held} {value}, ptr %in.{register.lstrip('%')}")

    def _access(self, operation: str, options: list[str], registers: str, address: str) -> None:
        kind, (base, _, offset) = options[-1].replace("f", "b"), address[1:-1].partition("+")
        bits, registers = _bits(kind), re.findall(r"[^{},\s]+", registers)
        if "param" in options and operation == "st":
            self.passed[base] = self._resized(self.get(registers[0].replace("0F", "0f"), kind), bits, 64)
            return
        if "param" in options and base != "run_param_0":
            return self.put(registers[0], self._resized(f"%{base}", 64, bits), kind)
        if "param" in options:
            assert int(offset or 0) + len(registers) * bits // 8 <= self.kernel.parameter_bytes
            pointer = self.emit(f"getelementptr i8, ptr %table, i64 {offset or 0}")
        else:
            self.kernel.sites += 1
            place, size = (
                self.emit(f"add i64 {self.get(base, 'u64')}, {offset or 0}"),
                len(registers) * bits // 8,
            )
            pointer = self.emit(
                f"call ptr @checked(ptr %state, i64 {place}, i64 {size}, i64 {self.kernel.sites})"
            )
        for k, register in enumerate(registers):
            entry = self.emit(f"getelementptr i{bits}, ptr {pointer}, i64 {k}")
            if operation == "ld":
                self.put(register, self.emit(f"load i{bits}, ptr {entry}"), kind)
            else:
                self.lines.append(f"store i{bits} {self.get(register, kind)}, ptr {entry}")

    def _intrinsic(self, name: str, bits: int, *values: str) -> str:
        real, name = _REALS[bits], f"llvm.{name}.f{bits}"
        self.kernel.declarations.add(f"declare {real} @{name}({', '.join([real] * len(values))})")
        return self.emit(f"call {real} @{name}({', '.join(f'{real} {value}' for value in values)})")

    def _compute(self, operation: str, options: list[str], result: str, *operands: str) -> None:
        kind = options[-1]
        bits, is_real = _bits(kind), kind[0] == "f"
        given = _REALS[bits] if is_real else f"i{bits}"
        if operation == "cvt":
            return self.put(result, self._converted(operands[0], *options), options[-2])
        if operation == "selp":
            yes, no, condition = map(self.get, operands, (kind, kind, "pred"))
            return self.put(result, self.emit(f"select i1 {condition}, {given} {yes}, {given} {no}"), kind)
        if operation == "mov" and result[0] == "{":
            for k, register in enumerate(parts := re.findall(r"[^{},\s]+", result)):
                part = self.emit(f"lshr {given} {self.get(operands[0], kind)}, {k * bits // len(parts)}")
                if register != "_":
                    self.put(register, part, kind)
            return None
        if operation in (
            "shl",
            "shr",
        ):  # A longer shift than the width is cut to it, where LLVM's is undefined.
            assert int(operands[1]) < bits
            shift = "shl" if operation == "shl" else "ashr" if kind[0] == "s" else "lshr"
            return self.put(
                result, self.emit(f"{shift} {given} {self.get(operands[0], kind)}, {operands[1]}"), kind
            )
        values = [self.get(operand, kind) for operand in operands[: 2 if "wide" in options else None]]
        if operation == "setp":
            (test, _), sign = options, "s" if kind[0] == "s" else "u"
            test = (
                f"fcmp {_COMPARISONS[test]}" if is_real else f"icmp {sign * (test not in ('eq', 'ne'))}{test}"
            )
            return self.put(result, self.emit(f"{test} {given} {', '.join(values)}"), "pred")
        if operation in ("mov", "cvta"):
            return self.put(result, values[0], kind)
        if set(options[:-1]) - {"rn", "lo", "wide"}:
            raise NotImplementedError(f"{operation}.{'.'.join(options)}")
        if "wide" in options:
            values = [self._resized(value, bits, 2 * bits, kind[0] == "s") for value in values]
            kind = f"{kind[0]}{2 * bits}"
            values += [self.get(operand, kind) for operand in operands[2:]]
        rule = self._real if is_real else self._whole
        return self.put(result, rule(operation, kind, *values), kind)

    def _real(self, operation: str, kind: str, *values: str) -> str:
        real = _REALS[bits := _bits(kind)]
        if operation in ("add", "sub", "mul", "div", "neg"):
            return self.emit(f"f{operation} {real} {', '.join(values)}")
        if operation == "rcp":
            return self.emit(f"fdiv {real} 1.0, {values[0]}")
        names = {"fma": "fmuladd", "sqrt": "sqrt", "abs": "fabs", "min": "minnum", "max": "maxnum"}
        return self._intrinsic(names[operation], bits, *values)

    def _whole(self, operation: str, kind: str, *values: str) -> str:
        whole, sign = f"i{_bits(kind)}", "s" if kind[0] == "s" else "u"
        match operation:
            case "mad":
                return self._whole("add", kind, self._whole("mul", kind, *values[:2]), values[2])
            case "neg":
                return self.emit(f"sub {whole} 0, {values[0]}")
            case "not":
                return self.emit(f"xor {whole} {values[0]}, -1")
            case "div" | "rem":
                return self.emit(f"{sign}{operation} {whole} {', '.join(values)}")
            case "min" | "max":
                test = self.emit(
                    f"icmp {sign}{'lt' if operation == 'min' else 'gt'} {whole} {', '.join(values)}"
                )
                return self.emit(f"select i1 {test}, {whole} {values[0]}, {whole} {values[1]}")
        return self.emit(f"{_WHOLE[operation]} {whole} {', '.join(values)}")

    def _converted(self, operand: str, *options: str) -> str:
        (*rounding, new, old), value = options, self.get(operand, options[-1])
        to, bits = _bits(new), _bits(old)
        if new[0] != "f" and old[0] != "f":
            return self._resized(value, bits, to, old[0] == "s")
        if new == old:
            return self._intrinsic(_ROUNDINGS[rounding[0]], bits, value)
        if new[0] != "f" or rounding not in ([], ["rn"]):
            raise NotImplementedError(f"cvt.{'.'.join(options)}")
        if old[0] != "f":
            return self.emit(f"{old[0]}itofp i{bits} {value} to {_REALS[to]}")
        return self.emit(f"{'fpext' if to > bits else 'fptrunc'} {_REALS[bits]} {value} to {_REALS[to]}")
