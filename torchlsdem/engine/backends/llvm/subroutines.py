"""The steps that work on arrays, as functions that a loop calls. Steps that differ only in places share one.

Each is given the workspace, and the place there of a list with the places of its arrays. The constants follow
the workspace, unless they lie *apart*. `%fixed` is then where a workspace would begin that they did follow.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from torchlsdem.engine.backends.llvm.instructions import Function, Index
from torchlsdem.engine.compiler.arrays import strides_of
from torchlsdem.engine.compiler.graph import BYTES, Scalar
from torchlsdem.engine.compiler.schedule import Schedule, Step

LATENCY = 8  # sums that must be under way at once to keep a processor's multipliers busy


class View(NamedTuple):
    """An array within a subroutine. With no `strides`, the pointer leads to a list of its entries' places."""

    array: Scalar
    pointer: str
    strides: tuple[int, ...] | None
    base: str | None  # from which its places count, unless they differ in that


class Subroutine(Function):
    def __init__(self, owner: "Subroutines") -> None:
        super().__init__(owner.caller.width, owner.caller.declarations)
        self.schedule, self.owner = owner.schedule, owner
        self.parameters = [*owner.bases, "ptr %places"]
        self.places: list[int] = []

    def view(self, array: Scalar, shape: tuple[int, ...] = (-1,)) -> View:
        places = self.schedule.places(array).reshape(shape)
        bases = {self.owner.base_of(place) for place in (places.min(), places.max())}
        base = bases.pop() if len(bases) == 1 else None
        strides = strides_of(places) if base else None
        start = places.flat[0] if strides else self.schedule.constant(places.astype(np.int32))
        pointer = self._place(self.at("%places", (len(self.places), 4)), self.owner.base_of(start))
        self.places.append(start)
        return View(array, pointer, strides, base)

    def _place(self, pointer: str, base: str | None) -> str:
        offset = self.emit(f"zext i32 {self.emit(f'load i32, ptr {pointer}, align 4')} to i64")
        if base is None:
            is_inside = self.emit(f"icmp slt i64 {offset}, {self.schedule.size}")
            base = self.emit(f"select i1 {is_inside}, ptr %work, ptr %fixed")
        return self.emit(f"getelementptr i8, ptr {base}, i64 {offset}")

    def part(self, view: View, *index: Index) -> View:
        """The view, moved on by so many entries along each axis."""
        return view._replace(pointer=self._entry(view, index))

    def _entry(self, view: View, index: tuple[Index, ...]) -> str:
        if view.strides is None:
            return self._place(self.at(view.pointer, (index[0], 4)), view.base)
        return self.at(view.pointer, *zip(index, view.strides, strict=True))

    def get(self, view: View, wide: bool, *index: Index) -> str:
        value = self.load(self._entry(view, index), view.array.kind, view.array.wide)
        return self.widened(value, view.array.kind) if wide and not view.array.wide else value

    def put(self, value: str, view: View, *index: Index) -> None:
        self.store(value, self._entry(view, index), view.array.kind, view.array.wide)


class Matrices(Subroutine):
    """An operation on stacks of matrices. Each method is for one of them, indexed by 0, i and j."""

    def __init__(self, owner: "Subroutines", step: Step) -> None:
        super().__init__(owner)
        (node,), (result,), registers = step.nodes, step.writes, owner.registers
        self.kind, self.wide, shapes = node.kind, result.wide, node.detail
        fitting = registers // (BYTES[node.kind] * (self.width if self.wide else 1))
        self.registers = max(min(fitting, 32 if registers > 512 else 16), 4)
        (batch, self.rows, self.inner), self.columns = shapes[0], shapes[-1][2]
        shapes = (*shapes, *[(batch, self.rows, self.columns)] * 2)
        views = [self.view(*pair) for pair in zip([*step.reads, result], shapes, strict=False)]
        self.work = batch * self.rows * self.inner * self.columns
        operation = getattr(self, step.op.replace(" ", "_"))
        self.repeat(0, batch, lambda k: operation(*(self.part(view, k, 0, 0) for view in views)))

    def _get(self, view: View, i: Index, j: Index) -> str:
        return self.get(view, self.wide, 0, i, j)

    def _do(self, op: str, *values: str | float) -> str:
        given = (x if isinstance(x, str) else self.literal(x, self.kind, self.wide) for x in values)
        return self.arithmetic(op, self.kind, self.wide, *given)

    def _sums(
        self, start: Index, stop: Index, body: Callable[..., list[str]], firsts: list[str]
    ) -> list[str]:
        return self.repeat(start, stop, body, firsts, self.type(self.kind, self.wide))

    def _less_products(
        self, first: str, start: Index, stop: Index, pair: Callable[[Index], list[str]]
    ) -> str:
        return self._sums(
            start, stop, lambda k, rest: [self._do("sub", rest, self._do("mul", *pair(k)))], [first]
        )[0]

    def _in_runs(self, count: int, size: int, body: Callable[[Index, int], None]) -> None:
        """`body` takes the start and the size of each run."""
        self.repeat(
            0,
            count // size,
            lambda k: body(k * size if isinstance(k, int) else self.emit(f"mul i64 {k}, {size}"), size),
        )
        if count % size:
            body(count - count % size, count % size)

    def _tile(self) -> tuple[int, int]:
        """The rows and columns of a product whose sums are kept in registers, for the fewest cycles."""

        def runs(count: int, size: int) -> list[int]:
            return [size] * (count // size) + [count % size] * bool(count % size)

        def cost(tile: tuple[int, int]) -> float:
            parts = product(runs(self.rows, tile[0]), runs(self.columns, tile[1]))
            return sum(max(m * n, m + n, LATENCY) + (m + n) / 4 for m, n in parts)

        tiles = product(range(1, min(self.rows, 12) + 1), range(1, min(self.columns, 12) + 1))
        return min((t for t in tiles if t[0] * t[1] + min(t) < self.registers), key=cost)

    def product(self, a: View, b: View, *rest: View) -> None:
        """The last of `rest` is the result, and one before that is added."""

        def tile(i: Index, rows: int, j: Index, columns: int) -> None:
            left, right = self.part(a, 0, i, 0), self.part(b, 0, 0, j)
            *added, result = (self.part(view, 0, i, j) for view in rest)
            cells = list(product(range(rows), range(columns)))
            order = sorted(
                cells, key=lambda cell: cell[rows < columns]
            )  # The shorter side stays in registers.

            def add_term(k: Index, *sums: str) -> list[str]:
                at_k, loaded, totals = (self.part(left, 0, 0, k), self.part(right, 0, k, 0)), {}, {}
                for r, c in order:
                    for key in ((0, r, 0), (1, 0, c)):
                        if key not in loaded:
                            loaded[key] = self._get(at_k[key[0]], *key[1:])
                    term = self._do("mul", loaded[0, r, 0], loaded[1, 0, c])
                    totals[r, c] = self._do("add", sums[r * columns + c], term)
                return [totals[cell] for cell in cells]

            zero = self.literal(0, self.kind, self.wide)
            firsts = [self._get(added[0], *cell) if added else zero for cell in cells]
            for cell, total in zip(cells, self._sums(0, self.inner, add_term, firsts), strict=True):
                self.put(total, result, 0, *cell)

        height, length = self._tile()
        self._in_runs(
            self.rows, height, lambda *down: self._in_runs(self.columns, length, lambda *on: tile(*down, *on))
        )

    def solve(self, a: View, b: View, x: View) -> None:
        def run(j: Index, columns: int) -> None:
            given, found = self.part(b, 0, 0, j), self.part(x, 0, 0, j)

            def row(i: Index) -> None:
                def less_term(k: Index, *rests: str) -> list[str]:
                    factor, known = self._get(a, i, k), self.part(found, 0, k, 0)
                    terms = (self._do("mul", factor, self._get(known, 0, c)) for c in range(columns))
                    return [self._do("sub", *pair) for pair in zip(rests, terms, strict=True)]

                scale = self._do("div", 1, self._get(a, i, i))
                for c, rest in enumerate(
                    self._sums(0, i, less_term, [self._get(given, i, c) for c in range(columns)])
                ):
                    self.put(self._do("mul", rest, scale), found, 0, i, c)

            self.repeat(0, self.rows, row)

        runs = -(-self.columns // (self.registers - 3))
        self._in_runs(self.columns, -(-self.columns // runs), run)

    def cholesky(self, a: View, root: View) -> None:
        def rest(i: Index, j: Index) -> str:
            return self._less_products(
                self._get(a, i, j), 0, j, lambda k: [self._get(root, i, k), self._get(root, j, k)]
            )

        def column(j: Index) -> None:
            self.put(pivot := self._do("sqrt", rest(j, j)), root, 0, j, j)
            scale = self._do("div", 1, pivot)

            def below(i: Index) -> None:
                self.put(self._do("mul", rest(i, j), scale), root, 0, i, j)
                self.put(self.literal(0, self.kind, self.wide), root, 0, j, i)

            self.repeat(self.emit(f"add i64 {j}, 1"), self.rows, below)

        self.repeat(0, self.rows, column)

    def cholesky_adjoint(self, root: View, given: View, found: View) -> None:
        """The columns' steps in reverse, with each entry's adjoint shared between the two triangles."""

        def column(back: Index) -> None:
            j = self.emit(f"sub i64 {self.rows - 1}, {back}")
            after, scale = self.emit(f"add i64 {j}, 1"), self._do("div", 1, self._get(root, j, j))

            def entry(i: Index) -> None:
                half = self._do("mul", self._get(given, i, j), 0.5)
                rest = self._less_products(
                    half, after, self.rows, lambda k: [self._get(found, i, k), self._get(root, k, j)]
                )
                self.put(share := self._do("mul", rest, scale), found, 0, i, j)
                self.put(share, found, 0, j, i)

            self.repeat(after, self.rows, entry)
            entry(j)

        self.repeat(0, self.rows, column)


class Subroutines:
    """Writes steps into the `caller`. Each method gives roughly the operations that the step takes."""

    def __init__(self, caller: Function, schedule: Schedule, registers: int, apart: bool) -> None:
        self.caller, self.schedule, self.registers, self.apart = caller, schedule, registers, apart
        self.bases = ["ptr %work", "ptr %fixed"][: 1 + apart]
        self._names: dict[str, str] = {}  # by text

    def base_of(self, place: int) -> str:
        return "%fixed" if self.apart and place >= self.schedule.size else "%work"

    def _at(self, place: int) -> str:
        return self.caller.at(self.base_of(place), (int(place), 1))

    def texts(self) -> Iterator[str]:
        return (f"define internal void {name}{text}" for text, name in self._names.items())

    def run(self, step: Step) -> int:
        caller, places = self.caller, self.schedule.places
        if step.op == "scalar":
            (node,) = step.nodes
            pointer = self._at(places(node.args[0])[node.detail])
            caller.names[node.number, node.wide] = caller.load(pointer, node.kind, node.wide)
            return 0
        if step.op == "stack":
            (node,) = step.nodes
            for scalar, place in zip(node.args, places(node).tolist(), strict=True):
                caller.store(caller.value(scalar, node.wide), self._at(place), node.kind, node.wide)
            return 0
        if step.op == "pass":
            return self._pass(step)
        self._call(subroutine := Matrices(self, step))
        return subroutine.work

    def _pass(self, step: Step) -> int:
        own, arguments = Subroutine(self), []
        used = [*step.values, *(argument for node in step.nodes for argument in node.needs)]
        for k, node in enumerate(dict.fromkeys(x for x in used if not x.size and x.value is None)):
            own.names[node.number, node.wide] = f"%given{k}"
            own.parameters.append(f"{own.type(node.kind, node.wide)} %given{k}")
            arguments.append(f"{own.type(node.kind, node.wide)} {self.caller.value(node, node.wide)}")
        reads, writes = ([own.view(array) for array in arrays] for arrays in (step.reads, step.writes))

        def entry(k: Index) -> None:
            own.names |= {(view.array.number, view.array.wide): own.get(view, False, k) for view in reads}
            for node in step.nodes:
                own.compute(node)
            for value, view in zip(step.values, writes, strict=True):
                own.put(own.value(value, view.array.wide), view, k)

        own.repeat(0, step.writes[0].size, entry)
        self._call(own, *arguments)
        return step.writes[0].size * (len(step.nodes) + len(reads) + len(writes))

    def transfer(self, step: Step, pointer: str, stride: str, ahead: str) -> int:
        """Copies an operand, whose entries start at this pointer, and fetches what lies `ahead` of each."""
        assert step.operand is not None
        own, wide, (array,) = Subroutine(self), step.operand.wide, step.reads + step.writes
        own.parameters += ["ptr %operand", "i64 %stride", "i64 %ahead"]
        view = own.view(array)

        def entry(k: Index) -> None:
            outside = own.at("%operand", (k, "%stride"))
            if wide and own.width > 1:
                own.prefetch(own.at(outside, ("%ahead", 1)), array.kind)
            if step.op == "read":
                own.put(own.load(outside, array.kind, wide), view, k)
            else:
                own.store(own.get(view, wide, k), outside, array.kind, wide)

        own.repeat(0, array.size, entry)
        self._call(own, f"ptr {pointer}", f"i64 {stride}", f"i64 {ahead}")
        return 3 * array.size

    def _call(self, subroutine: Subroutine, *arguments: str) -> None:
        text = "\n".join(
            [f"({', '.join(subroutine.parameters)}) #0 {{\nentry:", *subroutine.lines, "ret void\n}"]
        )
        name = self._names.setdefault(text, f"@step{len(self._names)}")
        places = self._at(self.schedule.constant(np.array(subroutine.places, np.int32)))
        self.caller.lines.append(f"call void {name}({', '.join([*self.bases, f'ptr {places}', *arguments])})")
