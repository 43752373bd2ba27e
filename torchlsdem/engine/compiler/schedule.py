"""A loop's work as steps in order, and a place in a workspace for each array that they keep.

Arithmetic on arrays of one size is put off until something else needs its result, and so runs as one pass.
An array's place is used again after its last reader, which keeps a row's work in the processor's cache.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from torchlsdem.engine.compiler import arrays
from torchlsdem.engine.compiler.graph import BYTES, Phase, Scalar, ancestors
from torchlsdem.engine.compiler.loops import Loop, Operand

ALIGNMENT = 64  # bytes


class Section(Enum):
    SHARED = "once for a chain"
    BEFORE = "once for some lanes"
    DURING = "at each row"
    AFTER = "after the last row"

    @classmethod
    def of(cls, phase: Phase, wide: bool) -> "Section":
        return cls[phase.name] if wide or phase != Phase.BEFORE else cls.SHARED


@dataclass
class Step:
    """One of these, by its `op`:

    scalar     computes the one of its `nodes`
    pass       computes its `nodes` entry by entry, and stores `values` in the places of its `writes`
    read       copies its `operand` to the place of its one `writes`
    write      copies its one `reads` to its `operand`
    any other  is the operation of its one node. A product with a third of `reads` adds that
    """

    op: str
    nodes: list[Scalar]
    reads: list[Scalar]  # arrays, which may be views
    writes: list[Scalar] = field(default_factory=list)
    values: list[Scalar] = field(default_factory=list)
    operand: Operand | None = None


def holders(array: Scalar) -> list[Scalar]:
    """The arrays in whose places its entries are."""
    return [each for source in array.args for each in holders(source)] if array.op == "gather" else [array]


class Schedule:
    """`needed` is every node that the loop uses. The workspace has `size` bytes, and then the `constants`."""

    def __init__(self, loop: Loop, width: int) -> None:
        self.width, self.size, self.constants = width, 0, bytearray()
        self._sources = {x: each for each in loop.operands if not each.is_written for x in each.scalars.flat}
        # A view of what is carried would change while it is copied, so that gets a place of its own first.
        self._carried = {
            c.current: c.following.apply("copy") if c.following.op in ("gather", "unknown") else c.following
            for c in loop.carried
            if c.current.size
        }
        results = [*loop.results(), *self._carried.values()]
        self.needed = ancestors(results, self._sources)
        self._offsets: dict[Scalar, int] = {}
        self._constant_offsets: dict[bytes, int] = {}
        self._added = self._products_in_sums(results)
        self.steps = {section: self._ordered(section) for section in Section}
        self._close_sections(loop)
        self._place(loop)

    def _products_in_sums(self, results: list[Scalar]) -> dict[Scalar, tuple[Scalar, Scalar]]:
        """For each sum that a product can go straight into: the product, and the other term."""
        uses, found = Counter([*results, *(arg for node in self.needed for arg in node.needs)]), {}
        for node in self.needed:
            for term, other in (node.args, node.args[::-1]) if node.op == "add" and node.size else ():
                is_alike = term.phase == node.phase and term.wide == other.wide and other.size
                if term.op == "product" and uses[term] == 1 and is_alike and other.op != "gather":
                    found[node] = term, other
        return found

    def _ordered(self, section: Section) -> list[Step]:
        steps: list[Step] = []
        waiting: dict[tuple[int, bool], Step] = {}
        passes: dict[Scalar, tuple[int, bool]] = {}  # of the nodes that wait

        def finish(keys: list[tuple[int, bool]]) -> None:
            for step in filter(None, [waiting.pop(key, None) for key in keys]):
                steps.append(step)
                for node in step.nodes:
                    del passes[node]

        skipped = {term for term, _ in self._added.values()}
        for node in self.needed:
            if Section.of(node.phase, node.wide) != section or node.value is not None or node in skipped:
                continue
            if node in self._sources:
                steps += [Step("read", [], [], [node], operand=self._sources[node])] * bool(node.size)
            if node in self._sources or node.op in ("unknown", "gather", "table"):
                continue
            source, *other = self._added.get(node, (node,))
            is_pass = bool(node.size) and source.op not in arrays.WHOLE
            key = node.size, node.wide or node.op == "across"
            reads = [x for x in (*source.needs, *other) if x.size and not (is_pass and passes.get(x) == key)]
            finish([passes[holder] for array in reads for holder in holders(array) if holder in passes])
            if is_pass:
                step = waiting.setdefault(key, Step("pass", [], []))
                step.reads += [x for x in dict.fromkeys(node.needs) if x.size and x not in passes]
                step.nodes.append(node)
                passes[node] = key
            else:
                steps.append(
                    Step(source.op if node.size else "scalar", [source], reads, [node] * bool(node.size))
                )
        finish(list(waiting))
        return steps

    def _close_sections(self, loop: Loop) -> None:
        for operand in loop.operands:
            if operand.is_written and operand.is_array:
                step = Step("write", [], list(operand.scalars), operand=operand)
                self.steps[Section[operand.phase.name]].append(step)
        for carried in (each for each in loop.carried if each.current.size):
            ends = {Section.BEFORE: carried.first, Section.DURING: self._carried[carried.current]}
            for section, value in ends.items():
                self.steps[section].append(
                    Step("pass", [], [value] * bool(value.size), [carried.current], [value])
                )

    def _place(self, loop: Loop) -> None:
        steps = [(section, step) for section, steps in self.steps.items() for step in steps]
        last = {holder: k for k, (_, step) in enumerate(steps) for x in step.reads for holder in holders(x)}
        free: dict[int, list[int]] = defaultdict(list)
        ends: dict[int, list[Scalar]] = defaultdict(list)
        replaces = {following: current for current, following in self._carried.items()}
        for k, (section, step) in enumerate(steps):
            if step.op == "pass" and step.nodes:
                step.reads = list(dict.fromkeys(step.reads))
                step.writes = step.values = [node for node in step.nodes if node in last]
            for node in (node for node in step.writes if node not in self._offsets):
                current = replaces.get(node)
                if (
                    current
                    and section == Section.DURING
                    and _may_overwrite(step, current, last.get(current, -1) - k)
                ):
                    self._offsets[node] = self._offsets[current]
                    continue
                size = self._bytes(node)
                self._offsets[node] = free[size].pop() if free[size] else self._grown(size)
                if node not in self._carried and steps[last.get(node, k)][0] == section:
                    ends[last.get(node, k)].append(node)
            for node in ends.pop(k, ()):
                free[self._bytes(node)].append(self._offsets[node])
        self._offsets |= {c.last: self._offsets[c.current] for c in loop.carried if c.last and c.last.size}
        self.steps[Section.DURING] = [step for step in self.steps[Section.DURING] if not self._is_idle(step)]

    def _is_idle(self, step: Step) -> bool:
        """Whether it would copy an array onto itself."""
        is_copy = step.op == "pass" and not step.nodes
        return is_copy and self._offsets.get(step.values[0]) == self._offsets[step.writes[0]]

    def _grown(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _bytes(self, array: Scalar) -> int:
        return -(-array.size * self.spacing(array) // ALIGNMENT) * ALIGNMENT

    def spacing(self, array: Scalar) -> int:
        """The bytes of one entry."""
        return BYTES[array.kind] * (self.width if array.wide else 1)

    def places(self, array: Scalar) -> np.ndarray:
        """Where each entry is, in bytes from the start of the workspace."""
        places, owners = np.divmod(arrays.stored(array), arrays.ENTRY)
        owners, inverse = np.unique(owners, return_inverse=True)
        starts = np.array([self._start(array.graph.nodes[owner]) for owner in owners.tolist()])
        return np.asarray(starts[inverse] + (places - 1) * self.spacing(array))

    def _start(self, array: Scalar) -> int:
        if array.op != "table":
            return self._offsets[array]
        dtype = {1: np.uint8, 4: np.float32, 8: np.float64}[BYTES[array.kind]]
        return self.constant(np.frombuffer(array.detail).astype(dtype))

    def constant(self, values: np.ndarray) -> int:
        """The place at which the workspace will hold these."""
        if (content := values.tobytes()) not in self._constant_offsets:
            self._constant_offsets[content] = self.size + len(self.constants)
            self.constants += content + bytes(-len(content) % 8)
        return self._constant_offsets[content]


def _may_overwrite(step: Step, current: Scalar, steps_to_last_use: int) -> bool:
    """Whether the step can write its result in the place of `current`, entry for entry."""
    in_order = step.reads if step.op == "pass" else step.reads[2:] if step.op == "product" else []
    others = [x for x in step.reads if x is not current or x not in in_order] + step.reads[:2] * (
        step.op == "product"
    )
    return steps_to_last_use <= 0 and not any(current in holders(array) for array in others)
