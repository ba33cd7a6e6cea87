"""Complex tensors in real arithmetic, for Inductor and ONNX, which take no complex numbers.

A :class:`Split` implements the part of the tensor interface that the equations use, so they run
on it as they are written. It also has what users' pilot networks commonly call, for their export.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def _on_each_part(name: str) -> Callable[..., "Split"]:
    def method(self: "Split", *args: Any, **kwargs: Any) -> "Split":
        return Split(
            getattr(self.real, name)(*args, **kwargs), getattr(self.imag, name)(*args, **kwargs)
        )

    return method


class Split:
    """A complex tensor as two real ones of the same shape."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag
        self.ndim, self.device = real.ndim, real.device
        self.dtype = torch.complex128 if real.dtype == torch.float64 else torch.complex64

    @property
    def shape(self) -> torch.Size:
        return self.real.shape

    @property
    def mT(self) -> "Split":
        return self.transpose(-2, -1)

    @property
    def mH(self) -> "Split":
        return self.mT.conj()

    clone = _on_each_part("clone")
    contiguous = _on_each_part("contiguous")
    detach = _on_each_part("detach")
    diagonal = _on_each_part("diagonal")
    expand = _on_each_part("expand")
    flatten = _on_each_part("flatten")
    gather = _on_each_part("gather")
    mean = _on_each_part("mean")
    movedim = _on_each_part("movedim")
    permute = _on_each_part("permute")
    reshape = _on_each_part("reshape")
    squeeze = _on_each_part("squeeze")
    sum = _on_each_part("sum")
    transpose = _on_each_part("transpose")
    unflatten = _on_each_part("unflatten")
    unsqueeze = _on_each_part("unsqueeze")
    view = _on_each_part("view")

    def size(self, *axis: int) -> Any:
        return self.real.size(*axis)

    def dim(self) -> int:
        return self.ndim

    def to(self, dtype: torch.dtype) -> "Split":
        return Split(self.real.to(dtype.to_real()), self.imag.to(dtype.to_real()))

    def is_complex(self) -> bool:
        return True

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)

    def abs(self) -> Tensor:
        return (self.real.square() + self.imag.square()).sqrt()

    def angle(self) -> Tensor:
        # ONNX has no atan2, and the exporter's own is wrong on the real axis.
        half = torch.atan(self.imag.abs() / (self.abs() + self.real.abs()).clamp_min(1e-37))
        angle = torch.where(self.real < 0, torch.pi - 2 * half, 2 * half)
        return torch.where(self.imag < 0, -angle, angle)

    def reciprocal(self) -> "Split":
        scale = 1 / torch.maximum(self.real.abs(), self.imag.abs())  # This prevents overflow.
        unit = self.conj() * scale
        return unit * (scale / (unit.real * unit.real + unit.imag * unit.imag))

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    def __add__(self, other: Any) -> "Split":
        other = like(self, other)
        return Split(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Split":
        other = like(self, other)
        return Split(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            return _bilinear(torch.mul, self, other)
        return Split(self.real * other, self.imag * other)

    def __truediv__(self, other: Any) -> "Split":
        return self * (other.reciprocal() if isinstance(other, Split) else 1 / other)

    def __neg__(self) -> "Split":
        return self * -1

    __abs__, __radd__, __rmul__ = abs, __add__, __mul__

    def __matmul__(self, other: "Split") -> "Split":
        if torch.compiler.is_compiling():  # Inductor fuses these products into their sum.
            return (self[..., None, :] * other.mT[..., None, :, :]).sum(-1)
        return _bilinear(torch.matmul, self, other)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*args, **(kwargs or {}))
        if not (isinstance(args[0], Split) and hasattr(args[0], function.__name__)):
            raise TypeError(f"{function.__name__} of a complex tensor has no form in real numbers")
        method = getattr(args[0], function.__name__)  # torch.abs(x) is x.abs(), for example.
        return method(*args[1:], **(kwargs or {})) if callable(method) else method


def split(x: Tensor) -> Any:
    """Return a complex tensor's parts."""
    parts = torch.view_as_real(x.resolve_conj())
    return Split(parts[..., 0], parts[..., 1])


def joined(x: Any) -> Tensor:
    """Return a complex tensor, whether ``x`` is one or is split."""
    return torch.view_as_complex(_view_as_real(x)) if isinstance(x, Split) else x


def like(model: Any, values: Any) -> Any:
    """Return real or complex ``values`` with the dtype of ``model``, and split if that is."""
    if not isinstance(model, Split):
        return values.to(model.dtype)
    if isinstance(values, Split):
        return values
    if not isinstance(values, Tensor):
        values = model.real.new_full((), values)
    if values.is_complex():
        return split(values.to(model.dtype))
    values = values.to(model.real.dtype)
    return Split(values, torch.zeros_like(values))


def partwise(function: Callable[[Tensor], Tensor], x: Any) -> Any:
    """Apply an elementwise function to the real and the imaginary part apart."""
    if isinstance(x, Split):
        return Split(function(x.real), function(x.imag))
    if x.is_complex():
        return torch.view_as_complex(function(torch.view_as_real(x.resolve_conj())))
    return function(x)


def stored(x: Any) -> Any:
    """Have Inductor compute ``x`` once. It would do so again in each loop that reads it."""
    if isinstance(x, Split):
        return Split(stored(x.real), stored(x.imag))
    if not torch.compiler.is_dynamo_compiling():
        return x
    x = x.contiguous()
    return x.as_strided(x.shape, x.stride())


def outer_sum(x: Split, weights: Tensor) -> Split:
    """Return ``Σₜ weightₜ xₜxₜᴴ``, at half the cost of a complex product.

    Its real part is symmetric and its imaginary part antisymmetric, so their sum holds both.
    """
    weights = stored(weights)
    left, right = (x.real + x.imag) * weights, (x.imag - x.real) * weights
    if torch.compiler.is_compiling():  # Inductor fuses these sums, which then share their loads.
        columns = (x[..., k : k + 1, :] for k in range(int(x.shape[-2])))
        both = torch.stack([(left * c.real + right * c.imag).sum(-1) for c in columns], -1)
    else:
        both = left @ x.real.mT + right @ x.imag.mT
    return Split((both + both.mT) / 2, (both - both.mT) / 2)


def solve(matrix: Split, vector: Split) -> Split:
    """Return ``S⁻¹v`` by Gaussian elimination. A positive definite ``S`` needs no pivoting.

    As in the compiled kernel, a pivot that rounding has made too small is raised.
    """
    size = int(vector.shape[-1])
    # The systems go last, so that every operation runs along them.
    rest = _cat([matrix, vector[..., None]], -1).reshape(-1, size, size + 1).permute(1, 2, 0)
    rest = stored(rest)
    least = rest.real.detach() * torch.finfo(rest.real.dtype).eps
    rows = []
    for k in range(size):
        rows.append(rest[0, 1:] * torch.maximum(rest.real[0, 0], least[k, k]).reciprocal())
        if k + 1 < size:
            rest = stored(rest[1:, 1:] - rest[1:, :1] * rows[-1])
    solution = rows.pop()
    for row in rows[::-1]:
        solution = _cat([row[-1:] - (row[:-1] * solution).sum(0, keepdim=True), solution])
    return solution.mT.reshape(vector.shape)


def _bilinear(times: Callable[[Tensor, Tensor], Tensor], u: Split, v: Split) -> Split:
    return Split(
        times(u.real, v.real) - times(u.imag, v.imag), times(u.real, v.imag) + times(u.imag, v.real)
    )


def _view_as_real(x: Split) -> Tensor:
    return torch.stack([x.real, x.imag], -1)


def _cat(parts: Sequence[Split], dim: int = 0) -> Split:
    return Split(torch.cat([p.real for p in parts], dim), torch.cat([p.imag for p in parts], dim))


def _stack(parts: Sequence[Split], dim: int = 0) -> Split:
    return _cat([part.unsqueeze(dim) for part in parts], dim)


def _einsum(equation: str, *pair: Any) -> Split:
    u, v = (like(next(p for p in pair if isinstance(p, Split)), operand) for operand in pair)
    return _bilinear(lambda a, b: torch.einsum(equation, a, b), u, v)


def _where(condition: Tensor, u: Any, v: Any) -> Split:
    model = u if isinstance(u, Split) else v
    u, v = like(model, u), like(model, v)
    return Split(torch.where(condition, u.real, v.real), torch.where(condition, u.imag, v.imag))


def _addcmul(x: Split, u: Split, v: Tensor, *, value: float = 1) -> Split:
    return x + u * (v * value)


def _vecdot(u: Split, v: Split, *, dim: int = -1) -> Split:
    return (u.conj() * v).sum(dim)


def _pad(x: Split, pad: Sequence[int], mode: str = "constant", value: None = None) -> Split:
    return Split(torch.nn.functional.pad(x.real, pad), torch.nn.functional.pad(x.imag, pad))


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    torch.addcmul: _addcmul,
    torch.cat: _cat,
    torch.einsum: _einsum,
    torch.linalg.vecdot: _vecdot,
    torch.nn.functional.pad: _pad,
    torch.stack: _stack,
    torch.view_as_real: _view_as_real,
    torch.where: _where,
    # Dynamo turns an operator between a tensor and a split one into these, with the tensor first.
    Tensor.add: lambda u, v: Split.__add__(v, u),
    Tensor.div: lambda u, v: v.reciprocal() * u,
    Tensor.sub: lambda u, v: -v + u,
    Tensor.mul: lambda u, v: Split.__mul__(v, u),
}
"""The real-arithmetic form of each torch function. ``torchive.kernels`` adds its operators."""
