"""Turning a torch function of one node into a graph of Scalars.

The function is called once, on tensors whose entries are the numbers of nodes in a graph. Reshaping, slicing
and stacking then cost nothing in the loop. Small vectors and matrices are unrolled into scalars, which stay
in registers and lose their known zeros. Larger ones become arrays.

To the function, those tensors seem to be on the arguments' device, so that its constants mix as they would
in plain torch. The tracer itself works on the CPU, and brings any constant there.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import return_and_correct_aliasing

from torchlsdem.engine.compiler import arrays, operations
from torchlsdem.engine.compiler.arrays import ENTRY
from torchlsdem.engine.compiler.elementary import softplus
from torchlsdem.engine.compiler.graph import DOUBLE, FLAG, SINGLE, Graph, Phase, Scalar, Unsupported, where
from torchlsdem.engine.compiler.operations import COMPARISONS, ELEMENTWISE, MOVEMENTS, REDUCTIONS
from torchlsdem.engine.trees import leaves, mapped

_FILLS = {"zeros_like": 0, "new_zeros": 0, "empty_like": 0, "new_empty": 0, "ones_like": 1, "new_ones": 1}
# The most that is unrolled.
MOST_ENTRIES = 64  # of anything
MOST_BY_LANE = 24  # of an argument or result that each lane has for itself
MOST_FROM_ARRAYS = 15  # of arithmetic on what is in an array already
MOST_PRODUCTS = 63  # multiplications in a matrix product or a triangular solve
MOST_ROWS = 6  # of a Cholesky factor
MOST_WORK = 4_000_000  # multiplications in one product. More belong with torch's, over all nodes at once


def kind_of(dtype: torch.dtype) -> str:
    """Whole numbers are held as doubles."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise Unsupported(str(dtype))
    return {torch.float32: SINGLE, torch.bool: FLAG}.get(dtype, DOUBLE)


class Traced(Tensor):
    graph: Graph
    numbers: Tensor

    @staticmethod
    def __new__(cls, graph: Graph, numbers: Tensor, dtype: torch.dtype) -> "Traced":
        tensor = Tensor._make_wrapper_subclass(
            cls,
            numbers.shape,
            numbers.stride(),
            int(numbers.storage_offset()),
            dtype=dtype,
            device=graph.device,
        )
        tensor.graph, tensor.numbers = graph, numbers
        return tensor

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Traced({list(self.shape)}, {self.dtype})"

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if not torch.is_grad_enabled():
            raise Unsupported("no_grad or a custom autograd function")
        graph = next(leaf.graph for leaf in leaves((args, kwargs)) if isinstance(leaf, Traced))
        return Tracer(graph).run(function, args, kwargs or {})


class Tracer:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def unknown(self, like: Tensor, phase: Phase, wide: bool) -> Traced:
        """One node's part of a tensor that is [chain, row, lane, ...]."""
        shape, kind = (1, 1, 1, *like.shape[3:]), kind_of(like.dtype)
        if self._is_array(count := like.shape[3:].numel(), wide):
            return self._viewed(
                arrays.numbers_of(self.graph.unknown(kind, phase, wide, count)), shape, like.dtype
            )
        scalars = [self.graph.unknown(kind, phase, wide) for _ in range(count)]
        return self.tensor(np.array(scalars, dtype=object).reshape(shape), like.dtype)

    def operand(self, tensor: Tensor, dtype: torch.dtype, wide: bool = True) -> np.ndarray:
        """One node's part of a tensor as a loop reads or writes it: its scalars, or a single array."""
        if not self._is_array(tensor.shape[3:].numel(), wide):
            return self.scalars(tensor, dtype)[0, 0, 0, ...]
        array = arrays.gathered(self.graph, self.numbers(tensor)[0, 0, 0], kind_of(tensor.dtype))
        return np.array([array.to(kind_of(dtype))], dtype=object)

    def _is_array(self, count: int, wide: bool) -> bool:
        return self.graph.has_arrays and count > (MOST_BY_LANE if wide else MOST_ENTRIES)

    def _takes_arrays(self, count: int, *operands: Any) -> bool:
        """Whether arithmetic on so many entries is to be done on arrays."""
        if not self.graph.has_arrays or count <= MOST_FROM_ARRAYS:
            return False
        traced = [x.numbers for x in operands if isinstance(x, Traced) and x.numel()]
        is_large = count > MOST_ENTRIES or any(numbers.max() >= ENTRY for numbers in traced)
        return is_large and not all(map(self._is_constant, operands))

    def _is_constant(self, value: Any) -> bool:
        owners = (value.numbers % ENTRY).unique().tolist() if isinstance(value, Traced) else ()
        return all(self.graph.nodes[owner].value is not None for owner in owners)

    def numbers(self, value: Any, dtype: torch.dtype | None = None) -> np.ndarray:
        """Of the entries of a traced tensor, or of plain values as constants of that dtype."""
        if isinstance(value, Traced):
            return value.numbers.numpy()
        values = (
            value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.array(float(value))
        )
        return arrays.constants(self.graph, values, kind_of(dtype or value.dtype))

    def _viewed(self, numbers: np.ndarray, shape: Any, dtype: torch.dtype) -> Traced:
        return Traced(self.graph, torch.tensor(numbers.copy()).reshape(tuple(shape)), dtype)

    def _whole(self, value: Any, shape: tuple[int, ...], dtype: torch.dtype) -> Scalar:
        """The value in that shape and dtype as one array, or as a scalar if all of its entries are one."""
        numbers = np.broadcast_to(self.numbers(value, dtype), shape)
        kind = kind_of(value.dtype if isinstance(value, Traced) else dtype)
        if (numbers == numbers.flat[0]).all():
            return arrays.entry(self.graph, int(numbers.flat[0])).to(kind).to(kind_of(dtype))
        return arrays.gathered(self.graph, numbers, kind).to(kind_of(dtype))

    def tensor(self, scalars: Any, dtype: torch.dtype) -> Traced:
        scalars = np.asarray(scalars, dtype=object)
        numbers = torch.tensor([scalar.number for scalar in scalars.flat], dtype=torch.int64)
        return Traced(self.graph, numbers.view(scalars.shape), dtype)

    def scalars(self, value: Any, dtype: torch.dtype | None = None) -> np.ndarray:
        """The entries of a traced tensor, a plain one or a number, in that dtype."""
        kind = kind_of(dtype or value.dtype)
        if isinstance(value, Traced):
            own, numbers = kind_of(value.dtype), value.numbers.flatten().tolist()
            found = [arrays.entry(self.graph, number).to(own).to(kind) for number in numbers]
        else:
            value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
            found = [self.graph.constant(number, kind) for number in value.flatten().tolist()]
        return np.array(found, dtype=object).reshape(tuple(value.shape))

    def run(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = function.overloadpacket.__name__
        if "out" in kwargs or (name.endswith("_") and not isinstance(args[0], Traced)):
            raise Unsupported(f"{name} into a tensor that was not made from the arguments")
        if name == "result_type":
            return _stand_in(function, args, kwargs)
        if name in MOVEMENTS:
            return self._move(function, MOVEMENTS[name], args, kwargs)
        if name.endswith("_"):
            return args[0].copy_(getattr(torch.ops.aten, name[:-1])(*args, **kwargs))
        if name in _FILLS or name in ("full_like", "new_full"):
            like = _stand_in(function, args, kwargs)
            return self._converted(like.fill_(_FILLS.get(name, args[-1])), like.dtype)
        if (name in ELEMENTWISE and "decimals" not in kwargs) or name in COMPARISONS:
            return self._elementwise(function, name, args, kwargs)
        if name in REDUCTIONS:
            return self._reduce(function, name, args, kwargs)
        if special := getattr(self, f"aten_{name.lstrip('_')}", None):
            return special(*args, **kwargs)
        if (composed := function.decompose(*args, **kwargs)) is not NotImplemented:
            return composed
        if function in decomposition_table:
            try:
                return decomposition_table[function](*args, **kwargs)
            except Unsupported:
                raise Unsupported(name) from None
        raise Unsupported(name)

    def _move(self, function: Any, holders: tuple[int, ...], args: Any, kwargs: dict[str, Any]) -> Any:
        name, first = function.overloadpacket.__name__, leaves(args[0])
        dtype = reduce(torch.promote_types, [tensor.dtype for tensor in first])
        if function is torch.ops.aten.view.dtype or (name.startswith("index_put") and any(args[3:])):
            raise Unsupported(name)

        def numbers(tensor: Tensor) -> Tensor:
            if isinstance(tensor, Traced) and tensor.dtype == dtype:
                return tensor.numbers
            return self._converted(tensor, dtype).numbers

        def index(tensor: Tensor) -> Tensor:
            if not isinstance(tensor, Traced):
                return tensor.cpu()
            values = [scalar.value for scalar in self.scalars(tensor).flat]
            if None in values:
                raise Unsupported(f"{name} with an index that depends on the arguments")
            return torch.tensor(values).to(tensor.dtype).view(tensor.shape)

        moved = function(
            *(mapped(numbers if k in holders else index, a) for k, a in enumerate(args)), **kwargs
        )
        if torch.Tag.inplace_view in function.tags:
            return return_and_correct_aliasing(function, args, kwargs, args[0])
        return args[0] if name.endswith("_") else mapped(lambda part: Traced(self.graph, part, dtype), moved)

    def _elementwise(self, function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Traced:
        result = _stand_in(function, args, kwargs).dtype
        common = result
        if name in COMPARISONS:
            common = torch.result_type(*args) if len(args) > 1 else args[0].dtype
        if name.startswith("bitwise") and result != torch.bool:
            raise Unsupported(name)
        if common == torch.bool and not name.startswith(("logical", "bitwise")):
            common = torch.float32  # Sums and products of flags are worked out as numbers.
        rule = COMPARISONS.get(name) or ELEMENTWISE[name]
        return self.each(lambda *scalars: rule(*scalars, **kwargs), result, *((arg, common) for arg in args))

    def each(
        self, rule: Callable[..., Scalar], dtype: torch.dtype, *operands: tuple[Any, torch.dtype]
    ) -> Traced:
        """The rule at each entry. An operand comes with the dtype that it is brought to first."""
        values = [value for value, _ in operands]
        shape = np.broadcast_shapes(*(value.shape for value in values if isinstance(value, Tensor)))
        with np.errstate(all="ignore"):
            if self._takes_arrays(count := math.prod(shape), *values):
                result = rule(*(None if x is None else self._whole(x, shape, like) for x, like in operands))
                return self._viewed(arrays.numbers_of(result, count), shape, dtype)
            scalars = [None if x is None else self.scalars(x, like) for x, like in operands]
            return self.tensor(np.frompyfunc(rule, len(scalars), 1)(*scalars), dtype)

    def _converted(self, value: Any, dtype: torch.dtype) -> Traced:
        if isinstance(value, Traced):
            return self.each(lambda scalar: scalar, dtype, (value, dtype))
        return self._viewed(numbers := self.numbers(value, dtype), numbers.shape, dtype)

    def _reduce(self, function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Traced:
        like, tensor = _stand_in(function, args, kwargs), args[0]
        given = args[1] if len(args) > 1 and args[1] not in (None, []) else range(tensor.ndim)
        axes = tuple(int(axis) % tensor.ndim for axis in np.atleast_1d(given)) if tensor.ndim else ()
        if name == "sum" and self._takes_arrays(tensor.numel(), tensor):
            numbers = np.moveaxis(self.numbers(tensor.to(like.dtype)), axes, range(-len(axes), 0))
            totals = arrays.summed(self.graph, numbers.reshape(like.numel(), -1), kind_of(like.dtype))
            return self._viewed(totals, like.shape, like.dtype)
        zero = self.graph.constant(0, kind_of(like.dtype))
        result = operations.reduced(name, self.scalars(tensor, like.dtype), axes, zero)
        return self.tensor(result.reshape(tuple(like.shape)), like.dtype)

    def _by_matrix(self, rule: Callable[..., Any], *tensors: Tensor) -> Traced:
        batch = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in tensors))
        stacks = [self.scalars(t.expand(*batch, -1, -1).reshape(-1, *t.shape[-2:])) for t in tensors]
        results = np.array([rule(*matrices) for matrices in zip(*stacks, strict=True)], dtype=object)
        return self.tensor(results.reshape(*batch, *results.shape[1:]), tensors[0].dtype)

    def _as_arrays(self, operation: Callable[..., np.ndarray], *tensors: Tensor, **options: Any) -> Traced:
        """An operation of `arrays`, on matrices with any leading axes."""
        batch, dtype = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in tensors)), tensors[0].dtype
        stacks = [self.numbers(t.expand(*batch, -1, -1).reshape(-1, *t.shape[-2:])) for t in tensors]
        numbers = operation(self.graph, *stacks, kind_of(dtype), **options)
        return self._viewed(numbers, (*batch, *numbers.shape[1:]), dtype)

    def aten_where(self, condition: Tensor, yes: Tensor, no: Tensor) -> Traced:
        dtype = torch.result_type(yes, no)
        if not isinstance(condition, Traced):  # It only picks entries.
            chosen, other = (
                x if isinstance(x, Traced) and x.dtype == dtype else self._converted(x, dtype)
                for x in (yes, no)
            )
            return Traced(self.graph, torch.where(condition.cpu(), chosen.numbers, other.numbers), dtype)
        return self.each(where, dtype, (condition, torch.bool), (yes, dtype), (no, dtype))

    def aten_masked_fill(self, tensor: Tensor, mask: Tensor, value: Any) -> Tensor:
        return self.aten_where(mask, torch.as_tensor(value).to(tensor.dtype), tensor)

    def aten_fill(self, tensor: Tensor, value: Any) -> Tensor:
        return self._converted(value, tensor.dtype).expand(tensor.shape)

    def aten_to_copy(self, tensor: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Traced:
        dtype = dtype or tensor.dtype
        if tensor.is_floating_point() and not dtype.is_floating_point and dtype != torch.bool:
            tensor = tensor.trunc()
        return self._converted(tensor, dtype)

    def aten_convert_element_type(self, tensor: Tensor, dtype: torch.dtype) -> Traced:
        return self.aten_to_copy(tensor, dtype)

    def aten_softmax(self, x: Tensor, axis: int, _: bool = False) -> Tensor:
        return (x - self.aten_logsumexp(x, [axis], True)).exp()

    def aten_logsumexp(self, x: Tensor, axes: list[int], keep: bool = False) -> Tensor:
        shift = x.detach().amax(axes, True).nan_to_num(0, 0, 0)
        return ((x - shift).exp().sum(axes, True).log() + shift).sum(axes, keep)

    def aten_mean(self, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        total = torch.ops.aten.sum(tensor, *args, **kwargs)
        return total / (tensor.numel() // total.numel())  # type: ignore[no-any-return]

    def aten_native_layer_norm(
        self, x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, eps: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        mean = x.mean(axes := list(range(-len(shape), 0)), True)
        scale = ((x - mean).square().mean(axes, True) + eps).rsqrt()
        normal = (x - mean) * scale * (1 if weight is None else weight)
        return normal + (0 if bias is None else bias), mean, scale

    def aten_cumsum(self, tensor: Tensor, axis: int, dtype: torch.dtype | None = None) -> Traced:
        dtype = tensor.new_zeros(()).sum(dtype=dtype).dtype
        return self.tensor(np.cumsum(self.scalars(tensor, dtype), axis), dtype)

    def aten_constant_pad_nd(self, tensor: Traced, widths: list[int], value: float = 0) -> Traced:
        number = self.graph.constant(value, kind_of(tensor.dtype)).number
        return Traced(self.graph, torch.constant_pad_nd(tensor.numbers, widths, number), tensor.dtype)

    def aten_log_sigmoid_forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.each(lambda scalar: -softplus(-scalar), x.dtype, (x, x.dtype)), x

    def aten_nan_to_num(self, x: Tensor, nan: Any = None, high: Any = None, low: Any = None) -> Tensor:
        most = torch.finfo(x.dtype).max
        ends = torch.where(
            x > 0, x.new_full((), most if high is None else high), -most if low is None else low
        )
        return torch.where(x.isfinite(), x, torch.where(x.isnan(), nan or 0, ends))

    def aten_mm(self, a: Tensor, b: Tensor) -> Tensor:
        if (work := a.numel() * b.shape[-1]) > MOST_WORK:
            raise Unsupported("so many operations for one node")
        if self.graph.has_arrays and work > MOST_PRODUCTS:
            return self._as_arrays(arrays.product, a, b)
        return self.tensor(self.scalars(a) @ self.scalars(b), a.dtype)

    aten_bmm = aten_mm

    def aten_mv(self, a: Tensor, x: Tensor) -> Tensor:
        return self.aten_mm(a, x[:, None])[:, 0]

    def aten_dot(self, x: Tensor, y: Tensor) -> Tensor:
        return self.aten_mv(x[None], y)[0]

    def aten_addmm(self, bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        return beta * bias + alpha * self.aten_mm(a, b)

    def aten_linalg_vector_norm(
        self, x: Tensor, order: float = 2, axes: Any = None, keep: bool = False, **_: Any
    ) -> Tensor:
        if order != 2:
            raise Unsupported(f"a norm of order {order}")
        total = x.square().sum(axes, keep)  # As in torch, the gradient at the origin is 0.
        return torch.where(total == 0, 0, torch.where(total == 0, 1, total).sqrt())

    def aten_linalg_cholesky_ex(self, a: Tensor, upper: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
        is_large = self.graph.has_arrays and a.shape[-1] > MOST_ROWS
        root = self._as_arrays(arrays.cholesky, a) if is_large else self._by_matrix(operations.cholesky, a)
        return root.mT if upper else root, _no_errors(a)

    def aten_linalg_solve_ex(self, a: Tensor, b: Tensor, left: bool = True, **_: Any) -> tuple[Tensor, ...]:
        if not left:
            raise Unsupported("solve with left=False")
        is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
        x = self._by_matrix(lambda *pair: operations.solve(*pair)[0], a, b[..., None] if is_vector else b)
        return x[..., 0] if is_vector else x, torch.empty(0), torch.empty(0), _no_errors(a)

    def aten_linalg_inv_ex(self, a: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
        eye = torch.eye(a.shape[-1], dtype=a.dtype)
        return self._by_matrix(lambda *pair: operations.solve(*pair)[0], a, eye), _no_errors(a)

    def aten_linalg_solve_triangular(
        self, a: Tensor, b: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
    ) -> Tensor:
        if unitriangular or not left:
            raise Unsupported("solve_triangular with options")
        if self.graph.has_arrays and a.shape[-1] * b.shape[-2:].numel() // 2 > MOST_PRODUCTS:
            return self._as_arrays(arrays.solve, a, b, upper=upper)
        return self._by_matrix(partial(operations.substitute, upper=upper), a, b)

    def aten_linalg_det(self, a: Tensor) -> tuple[Tensor, ...]:
        return self._by_matrix(lambda m: operations.solve(m, m[:, :0])[1], a), torch.empty(0), torch.empty(0)

    def aten_local_scalar_dense(self, tensor: Tensor) -> None:
        raise Unsupported("reading a tensor's value in Python")


def _no_errors(matrices: Tensor) -> Tensor:
    """A failure shows as NaN in the result."""
    return torch.zeros(matrices.shape[:-2], dtype=torch.int32, device=matrices.device)


def _stand_in(function: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
    """The result for plain tensors of the same shapes, from which comes torch's choice of dtype."""
    plain = mapped(lambda tensor: torch.ones(tensor.shape, dtype=tensor.dtype), args)
    return function(*plain, **{key: value for key, value in kwargs.items() if key != "device"})  # type: ignore[no-any-return]


class _Steered(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, guide: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        return None, gradients[0]


def with_gradient_of(guide: Tensor, value: Tensor) -> Tensor:
    """`value`, with the gradient of `guide`."""
    value, guide = torch.broadcast_tensors(value, guide)
    if not isinstance(value, Traced):
        return _Steered.apply(value.detach(), guide)  # type: ignore[no-any-return]
    operands = (value, value.dtype), (guide, value.dtype)
    return Tracer(value.graph).each(lambda a, b: a.with_slopes((b, b.like(1))), value.dtype, *operands)
