"""Small loops that hold the kinds of instruction that models' loops do, with their right answers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchlsdem.engine.backends.cpu.assembly import Assembler
from torchlsdem.engine.backends.cpu.proof_child import Job
from torchlsdem.engine.compiler import arrays, elementary, trigonometry
from torchlsdem.engine.compiler.graph import DOUBLE, FLAG, SINGLE, Graph, Phase, Scalar, where
from torchlsdem.engine.compiler.loops import Carried, Loop, Operand

CHAINS, GROUPS, ROWS = 3, 2, 3
SUMS = 96  # All pass from row to row, which takes a frame of several pages.
_PATTERN = np.array([[1, 0.5, -1], [0.25, -1, 0], [2, 1, 0.5]])
_DTYPES = {SINGLE: np.float32, DOUBLE: np.float64}
# Each function in the engine's terms and in Python's, for 0 < x < 1.
_FUNCTIONS: list[tuple[Callable[[Scalar], Scalar], Callable[[float], float]]] = [
    (elementary.exp, math.exp),
    (elementary.log, math.log),
    (lambda x: abs(-x).sqrt() / (1 + x), lambda x: math.sqrt(x) / (1 + x)),
    (lambda x: where((x > 0.3) & ~(x >= 0.6) | x.equals(2), x, -x), lambda x: x if 0.3 < x < 0.6 else -x),
    (trigonometry.sin, math.sin),
]


class Sample(NamedTuple):
    job: Job
    expected: np.ndarray  # the memory after the loop has run

    def is_right(self, memory: bytes) -> bool:
        found, close = np.frombuffer(memory, self.expected.dtype), 100 * np.finfo(self.expected.dtype).eps
        return found.shape == self.expected.shape and np.allclose(found, self.expected, close, close)


def sample_loops() -> list[Sample]:
    return [_sample(SINGLE, 32), _sample(DOUBLE, 16), _sample(DOUBLE, 1)]


def _loop(kind: str) -> Loop:
    """Reads x and a chain's flag, which gives it a sign.

    Writes each function of x, the signed sum of k x along a lane for each k, the first's sum over lanes, and
    a matrix.
    """
    graph = Graph()
    x, flag = graph.unknown(kind, Phase.DURING), graph.unknown(FLAG, Phase.BEFORE, wide=False)
    signed = where(flag, x, -x)
    current = [graph.unknown(kind, Phase.DURING) for _ in range(SUMS)]
    last = [graph.unknown(kind, Phase.AFTER) for _ in range(SUMS)]
    return Loop(
        [
            Operand(np.array([x]), Phase.DURING),
            Operand(np.array([flag]), Phase.BEFORE, wide=False),
            Operand(np.array([function(x) for function, _ in _FUNCTIONS]), Phase.DURING, True),
            Operand(np.array(last), Phase.AFTER, True),
            Operand(np.array([last[0].apply("across")]), Phase.AFTER, True, wide=False),
            Operand(np.array([_matrix(x)]), Phase.DURING, True),
        ],
        [Carried(total, x.like(0), total + (k + 1) * signed, last[k]) for k, total in enumerate(current)],
    )


def _matrix(x: Scalar) -> Scalar:
    """L⁻¹ A, where A is x times `_PATTERN`, and L Lᵀ = A Aᵀ + I."""
    graph, kind, shape = x.graph, x.kind, (1, *_PATTERN.shape)
    pattern, eye = (
        arrays.gathered(graph, arrays.constants(graph, m, kind), kind) for m in (_PATTERN, np.eye(3))
    )
    a = arrays.numbers_of(x * pattern).reshape(shape)
    square = arrays.gathered(graph, arrays.product(graph, a, a.mT, kind).mT, kind) + eye
    root = arrays.cholesky(graph, arrays.numbers_of(square).reshape(shape), kind)
    return arrays.gathered(graph, arrays.solve(graph, root, a, kind), kind)


def _right_matrix(x: np.ndarray) -> np.ndarray:
    a = x[..., 0, :, None, None].astype(float) * _PATTERN
    return np.linalg.solve(np.linalg.cholesky(a @ a.mT + np.eye(3)), a).reshape(*a.shape[:-2], -1).mT


def _sample(kind: str, width: int) -> Sample:
    shape, dtype = (CHAINS, ROWS, GROUPS, 1, width), _DTYPES[kind]
    x = np.linspace(0.11, 0.89, math.prod(shape), dtype=dtype).reshape(shape)
    # A flag is one byte. It is read from the lowest of a real number's, which in 0.1 is not 0.
    flags = (0.1 * (np.arange(CHAINS) % 2)).astype(dtype).reshape(-1, 1, 1, 1, 1)
    sums = np.where(flags, x, -x).sum(1, keepdims=True, dtype=np.float64)
    parts = [  # for each operand, [chain, row, group, entry, lane]
        x,
        flags,
        np.concatenate([np.vectorize(function)(x.astype(float)) for _, function in _FUNCTIONS], 3),
        sums * np.arange(1, SUMS + 1)[:, None],
        sums.sum(4, keepdims=True),
        _right_matrix(x),
    ]
    table, addresses, start = [0, 1, CHAINS * GROUPS, GROUPS, ROWS], [], 0  # Threads take one unit at a time.
    for part in parts:
        addresses.append(len(table))
        table += [start, *np.empty(part.shape, dtype).strides[:4]]
        start += part.size * x.itemsize
    memory = (x.tobytes() + flags.tobytes()).ljust(start, b"\xff")  # What is left unwritten is NaN.
    assembler = Assembler(_loop(kind), width)
    workspace = bytes(assembler.schedule.size) + assembler.schedule.constants
    job = Job(assembler.text, memory, table, addresses, workspace)
    return Sample(job, np.concatenate([part.ravel() for part in parts]).astype(dtype))
