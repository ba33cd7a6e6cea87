"""Find the compiled kernels and call them. Each is the twin of a function of the same name."""

import ctypes
import functools
import os
import struct
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchive.kernels.plain import PADDING
from torchive.kernels.split import Split

_Twin = TypeVar("_Twin", bound=Callable[..., Any])
_GROUP = 32  # One thread sums the power of this many bins.
_INSTRUCTION_SETS = {"AVX512": ("avx512", "avx2", "generic"), "AVX2": ("avx2", "generic")}


def _opened(path: str) -> ctypes.CDLL:
    """Load the kernels, and let them use torch's OpenMP thread pool if it has one."""
    kernels = ctypes.CDLL(path)
    kernels.share_threads(getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None))
    return kernels


def _load() -> tuple[ctypes.CDLL | None, str]:
    if os.environ.get("TORCHIVE_KERNELS") == "0":
        return None, "TORCHIVE_KERNELS=0 turns the compiled kernels off"
    reason = "the compiled kernels were not built; reinstall with a C++17 compiler"
    for name in _INSTRUCTION_SETS.get(torch.backends.cpu.get_cpu_capability(), ("generic",)):
        spec = find_spec(f"{__package__}._{name}")
        if spec is not None and spec.origin is not None:
            try:
                return _opened(spec.origin), name
            except (OSError, AttributeError) as error:
                reason = f"the compiled kernels did not load: {error}"
    return None, reason


library, detail = _load()
"""The kernels and their instruction set, or None and the reason."""
_missing = library is None and os.environ.get("TORCHIVE_KERNELS") != "0"


@functools.cache
def say_if_missing() -> None:
    """Warn, once in a process, if the kernels are missing though nobody turned them off."""
    if _missing:
        warnings.warn(
            f"{detail}. The results are the same without them, but several times slower on a CPU. "
            "TORCHIVE_KERNELS=0 hides this notice.",
            stacklevel=1,
        )


def eager() -> bool:
    """Say whether operators run as they come, with no compiler, tracer or ``torch.func``."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return not torch.jit.is_tracing()


def readable(*tensors: Tensor | Split) -> bool:
    """Say whether the tensors' values are in the host's memory, and nothing is tracing them."""
    if not eager() or torch._C._len_torch_dispatch_stack():
        return False
    return all(type(tensor) is Tensor and tensor.is_cpu for tensor in tensors)


def serves(*inputs: Tensor | float | None, backward: bool) -> bool:
    """Say whether a kernel is there for these inputs, with a ``backward`` pass or without."""
    tensors = [value for value in inputs if isinstance(value, (Tensor, Split))]
    if library is None or not readable(*tensors):
        return False
    return backward or not (torch.is_grad_enabled() and any(t.requires_grad for t in tensors))


def or_kernel(twin: _Twin) -> _Twin:
    """Decorate a function so that its kernel runs instead whenever no gradient is needed."""
    kernel = globals()[twin.__name__]

    @functools.wraps(twin)
    def either(*inputs: Any) -> Any:
        return (kernel if serves(*inputs, backward=False) else twin)(*inputs)

    return cast(_Twin, either)


def _bound(name: str, dtype: torch.dtype, *arguments: int | Tensor | None) -> Callable[[], None]:
    """Return a kernel with its arguments, whose memory it keeps alive."""
    values = [a.data_ptr() if isinstance(a, Tensor) else a or 0 for a in arguments]
    array = struct.pack(f"{len(values) + 1}q", torch.get_num_threads(), *values)
    kernel = getattr(library, f"{name}_{str(dtype).removeprefix('torch.')}")
    return functools.partial(_run, kernel, array, arguments)


def _run(kernel: Callable[[bytes], None], array: bytes, _alive: Any) -> None:
    kernel(array)


def _call(name: str, dtype: torch.dtype, *arguments: int | Tensor | None) -> None:
    _bound(name, dtype, *arguments)()


def _dense(tensor: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """Return a contiguous tensor. Its shape is checked here, because the kernels do not check."""
    if tensor.dtype != dtype or tensor.shape != shape:
        raise ValueError(f"expected {dtype} {shape}, not {tensor.dtype} {tuple(tensor.shape)}")
    return tensor.resolve_conj().resolve_neg().contiguous()


def _mixture(x: Tensor, frames: int) -> tuple[Tensor, int, int, int, int]:
    batch, bins, channels, stride = x.shape
    if not 0 <= frames <= stride:
        raise ValueError(f"asked for {frames} frames of a mixture that has {stride}")
    if stride % PADDING:
        x = torch.nn.functional.pad(x, (0, -stride % PADDING))
    return _dense(x, x.dtype, *x.shape), batch, bins, channels, x.shape[-1]


def pack(x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    batch, bins, channels, frames = x.shape
    stride = frames + -frames % PADDING
    x = x.resolve_conj().resolve_neg()
    lengths = _dense(lengths, torch.int64, batch).clamp(0, frames)
    packed = x.new_empty(batch, bins, channels, stride)
    peaks = x.new_empty(batch, bins, dtype=x.dtype.to_real())
    steps = torch.tensor(x.stride(), device="cpu")
    _call("pack", x.dtype, batch, bins, channels, stride, steps, x, lengths, packed, peaks)
    return packed, peaks


def covariance(
    x: Tensor, frame_weights: Tensor, point_weights: Tensor | None, loading: float
) -> Tensor:
    frames, real = frame_weights.shape[-1], x.dtype.to_real()
    x, batch, bins, channels, stride = _mixture(x, frames)
    g = _dense(frame_weights, real, batch, frames)
    h = None if point_weights is None else _dense(point_weights, real, batch, bins, frames)
    out = x.new_empty(batch, bins, channels, channels)
    level = g.new_full((1,), loading)
    _call("covariance", x.dtype, batch, bins, channels, stride, frames, x, g, h, level, out)
    return out


def quadratic_form(x: Tensor, matrix: Tensor, frames: int) -> Tensor:
    x, batch, bins, channels, stride = _mixture(x, frames)
    matrix = _dense(matrix, x.dtype, batch, bins, channels, channels)
    out = x.new_empty(batch, bins, frames, dtype=x.dtype.to_real())
    _call("quadratic_form", x.dtype, batch * bins, channels, stride, frames, x, matrix, out)
    return out


def posteriors(x: Tensor, precisions: Tensor, priors: Tensor) -> Tensor:
    (classes, frames), real = priors.shape, x.dtype.to_real()
    x, _, bins, channels, stride = _mixture(x[:1], frames)
    precisions = _dense(precisions, x.dtype, classes, bins, channels, channels)
    out = x.new_empty(classes, bins, frames, dtype=real)
    inputs = x, precisions, _dense(priors, real, classes, frames)
    _call("posteriors", x.dtype, classes, bins, channels, stride, frames, *inputs, out)
    return out


def apply_filter(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    x, batch, bins, channels, stride = _mixture(x, frames)
    w = _dense(separating, x.dtype, batch, bins, channels)
    out = x.new_empty(batch, bins, frames)
    _call("apply_filter", x.dtype, batch * bins, channels, stride, frames, x, w, out)
    return out


def band_power(x: Tensor, separating: Tensor, frames: int, width: int) -> Tensor:
    x, batch, bins, channels, stride = _mixture(x, frames)
    w = _dense(separating, x.dtype, batch, bins, channels)
    out = x.new_empty(batch, -(-bins // width), frames, dtype=x.dtype.to_real())
    _call("band_power", x.dtype, batch, bins, channels, stride, frames, width, x, w, out)
    return out


def pooled_power(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    return band_power(x, separating, frames, _GROUP).sum(1)


def correlate(x: Tensor, signal: Tensor) -> Tensor:
    frames = signal.shape[-1]
    x, batch, bins, channels, stride = _mixture(x, frames)
    signal = _dense(signal, x.dtype, batch, bins, frames)
    out = x.new_empty(batch, bins, channels)
    _call("correlate", x.dtype, batch * bins, channels, stride, frames, x, signal, out)
    return out


def power(signal: Tensor) -> Tensor:
    batch, bins, frames = signal.shape
    out = signal.new_empty(signal.shape, dtype=signal.dtype.to_real())
    signal = _dense(signal, signal.dtype, *signal.shape)
    _call("power", signal.dtype, batch * bins, frames, signal, out)
    return out


def masked(signal: Tensor, mask: Tensor) -> Tensor:
    batch, bins, frames = signal.shape
    mask = _dense(mask, signal.dtype.to_real(), *signal.shape)
    signal, out = _dense(signal, signal.dtype, *signal.shape), signal.new_empty(signal.shape)
    _call("masked", signal.dtype, batch * bins, frames, signal, mask, out)
    return out


def _system(matrix: Tensor, vector: Tensor) -> tuple[int, int, Tensor, Tensor]:
    *leading, channels = vector.shape
    vector = _dense(vector, matrix.dtype, *leading, channels)
    matrix = _dense(matrix, matrix.dtype, *leading, channels, channels)
    return vector.numel() // max(channels, 1), channels, matrix, vector


def multiply(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    product = vector.new_empty(vector.shape)
    form = vector.new_empty(vector.shape[:-1], dtype=vector.dtype.to_real())
    _call("multiply", matrix.dtype, *_system(matrix, vector), product, form)
    return product, form


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    out = vector.new_empty(vector.shape)
    _call("solve", matrix.dtype, *_system(matrix, vector), out)
    return out


def _entries(index: Tensor, vector: Tensor) -> Tensor:
    return _dense(index.clamp(0, vector.shape[-1] - 1), torch.int64, *vector.shape[:-1], 1)


def switch_criterion(mixing: Tensor, covariance: Tensor, reference: Tensor) -> Tensor:
    out = mixing.new_empty(mixing.shape[:-1], dtype=mixing.dtype.to_real())
    inputs = *_system(covariance, mixing), _entries(reference, mixing)
    _call("switch_criterion", mixing.dtype, *inputs, out)
    return out


def normalized(separating: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    w, a = (separating.new_empty(separating.shape) for _ in range(2))
    _call("normalized", covariance.dtype, *_system(covariance, separating), w, a)
    return w, a


def projected(
    separating: Tensor, mixing: Tensor, reference: Tensor, gains: Tensor | None
) -> Tensor:
    (batch, bins, channels), dtype = separating.shape, separating.dtype
    w, a = (_dense(vector, dtype, batch, bins, channels) for vector in (separating, mixing))
    gains = None if gains is None else _dense(gains, dtype.to_real(), batch, bins)
    out = torch.empty_like(w)
    _call("projected", dtype, batch * bins, channels, w, a, _entries(reference, a), gains, out)
    return out


def microphones(
    covariance: Tensor, peaks: Tensor, wanted: int, dead: float
) -> tuple[Tensor, Tensor, Tensor]:
    (batch, bins, channels, _), dtype = covariance.shape, covariance.dtype
    inputs = (
        _dense(covariance, dtype, batch, bins, channels, channels),
        _dense(peaks, dtype.to_real(), batch, bins),
        peaks.new_full((1,), dead),
    )
    out = (
        peaks.new_empty(batch, bins),
        peaks.new_empty(batch, channels, dtype=torch.bool),
        peaks.new_empty(batch, bins, 1, dtype=torch.int64),
    )
    _call("microphones", dtype, batch, bins, channels, wanted % channels, *inputs, *out)
    return out


def speech_levels(bands: Tensor, mean: Tensor, levels: Tensor, width: int) -> tuple[Tensor, Tensor]:
    (batch, bins), frames, real = levels.shape, mean.shape[-1], levels.dtype
    inputs = (
        _dense(bands, real, batch, -(-bins // width), frames),
        _dense(mean, real, batch, frames),
        _dense(levels, real, batch, bins),
    )
    out = levels.new_empty(batch, bins), levels.new_empty(batch, frames)
    _call("speech_levels", real.to_complex(), batch, bins, frames, width, *inputs, *out)
    return out


def estimate_powers(
    estimate: Tensor,
    gain: Tensor,
    microphone: Tensor,
    band: Tensor,
    members: Tensor,
    floor: float,
    *grads: Tensor,
) -> tuple[Tensor, ...]:
    """With the gradients by its four results, this returns that by the estimate instead."""
    (batch, bins, frames), (bands, heard), dtype = microphone.shape, members.shape, microphone.dtype
    inputs = (
        *(batch, bins, frames, bands, heard),
        _dense(estimate, dtype, batch, bins, frames),
        _dense(gain, dtype.to_real(), batch, bins),
        _dense(microphone, dtype, batch, bins, frames),
        _dense(band, torch.int64, bins).clamp(0, bands - 1),
        gain.new_full((1,), floor),
    )
    if grads:
        rows, out = (bins, bins, bands, bands), estimate.new_empty(estimate.shape)
        by = (
            _dense(g.to(gain), gain.dtype, batch, n, frames)
            for g, n in zip(grads, rows, strict=True)
        )
        _call("estimate_powers_adjoint", dtype, *inputs, *by, out)
        return (out,)
    points, sums = (gain.new_empty(2, batch, rows, frames) for rows in (bins, bands))
    _call("estimate_powers", dtype, *inputs, points, sums)
    return *points.to(members.dtype), *sums.to(members.dtype)


def remixed(estimate: Tensor, microphone: Tensor, own: Tensor, other: Tensor) -> Tensor:
    (batch, bins, frames), dtype = estimate.shape, estimate.dtype
    signals = (_dense(signal, dtype, *estimate.shape) for signal in (estimate, microphone))
    masks = (_dense(mask, dtype.to_real(), *estimate.shape) for mask in (own, other))
    out = estimate.new_empty(estimate.shape)
    _call("remixed", dtype, batch * bins, frames, *signals, *masks, out)
    return out


def point_logits(
    terms: Tensor, band: Tensor, own: Tensor, rest: Tensor, whitened: Tensor, guide: Tensor | None
) -> Tensor:
    (batch, bins, frames), bands = own.shape, terms.shape[2]
    real = torch.promote_types(own.dtype, torch.float32)
    guide_bins = 1 if guide is None or guide.shape[1] == 1 else bins
    inputs = (
        _dense(terms.to(real), real, 5, batch, bands, frames),
        _dense(band, torch.int64, bins).clamp(0, bands - 1),
        *(_dense(points.to(real), real, batch, bins, frames) for points in (own, rest, whitened)),
        None if guide is None else _dense(guide.to(real), real, batch, guide_bins, frames),
    )
    out = own.new_empty(own.shape, dtype=real)
    _call("point_logits", real.to_complex(), batch, bins, frames, bands, guide_bins, *inputs, out)
    return out.to(own.dtype)


def adapt(
    x: Tensor,
    covariance: Tensor,
    target: Tensor,
    separating: Tensor,
    hop: int,
    skip: int,
    numbers: tuple[float, float],
) -> Tensor:
    """Return a filter's output, corrected in each window of ``extractor.adaptation``."""
    frames = target.shape[-1]
    x, batch, bins, channels, stride = _mixture(x, frames)
    inputs = (
        _dense(covariance, x.dtype, batch, bins, channels, channels),
        x.real.new_tensor(numbers),
        _dense(target, x.dtype, batch, bins, frames),
        _dense(separating, x.dtype, batch, bins, channels),
    )
    out = x.new_empty(batch, bins, frames)
    _call("adapt", x.dtype, batch * bins, channels, stride, frames, hop, skip, x, *inputs, out)
    return out


def principal(matrix: Tensor, vector: Tensor, steps: int) -> Tensor:
    out = vector.new_empty(vector.shape)
    _call("principal", matrix.dtype, *_system(matrix, vector), steps, out)
    return out


def unpredicted(
    x: Tensor, weights: Tensor, ridge: Tensor, delay: int, loading: float
) -> tuple[Tensor, Tensor]:
    (batch, bins, channels, frames), taps, real = x.shape, ridge.shape[2], x.dtype.to_real()
    inputs = (
        _dense(x, x.dtype, *x.shape),
        _dense(weights, real, batch, bins, frames),
        _dense(ridge, real, batch, bins, taps, channels),
        weights.new_full((1,), loading),
    )
    out = x.new_empty(x.shape), weights.new_empty(batch, bins, frames)
    _call("unpredicted", x.dtype, batch * bins, channels, frames, taps, delay, *inputs, *out)
    return out


def _step_inputs(
    weighted: Tensor,
    covariance: Tensor,
    in_separating: Tensor,
    separating: Tensor,
    mixing: Tensor,
    step_size: Tensor,
    loading: float,
) -> tuple[int | Tensor, ...]:
    bins, channels, v, w = _system(weighted, separating)
    c, a = _dense(covariance, v.dtype, *v.shape), _dense(mixing, v.dtype, *w.shape)
    numbers = torch.tensor([loading, float(step_size)], dtype=v.dtype.to_real(), device="cpu")
    return bins, channels, v, c, _dense(in_separating, torch.bool, *w.shape[:-1]), w, a, numbers


def step(weighted: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    """Take one implicit step, as ``torchive.extractor.fused.step`` defines it."""
    w, a = (weighted.new_empty(weighted.shape[:-1]) for _ in range(2))
    _call("step", weighted.dtype, *_step_inputs(weighted, *inputs), w, a, None, None, None)
    return w, a


def step_adjoint(
    grad_w: Tensor, grad_a: Tensor, for_covariance: bool, weighted: Tensor, *inputs: Any
) -> tuple[Tensor, Tensor | None, Tensor, Tensor, Tensor]:
    """Return the gradients of ``V``, of ``C`` if asked, of ``w``, of ``a`` and of ``log μ``."""
    dtype, shape = weighted.dtype, weighted.shape
    w, a = (_dense(grad, dtype, *shape[:-1]).clone() for grad in (grad_w, grad_a))
    v, c = weighted.new_empty(shape), weighted.new_empty(shape) if for_covariance else None
    log_size = weighted.new_empty(shape[:-2], dtype=dtype.to_real())
    _call("step", dtype, *_step_inputs(weighted, *inputs), w, a, v, c, log_size)
    return v, c, w, a, log_size.sum()


def iterations(
    x: Tensor,
    mean: Tensor,
    gains: Tensor,
    point_weights: Tensor | None,
    covariance: Tensor,
    in_separating: Tensor,
    levels: Tensor,
    reference: Tensor,
    state: tuple[Tensor, Tensor, Tensor],
    numbers: tuple[float, float, float],
) -> Callable[[float], tuple[Tensor, ...]]:
    """Return a function that takes one whole iteration of a step size, and returns the state.

    Its twin is in ``extractor.fused``. The state is ``w``, ``a`` and ``r``, of which one copy
    is changed in place. The numbers are the loading, the weights' exponent and the floor of ``r``.
    """
    frames, real = mean.shape[-1], x.dtype.to_real()
    x, batch, bins, channels, stride = _mixture(x, frames)
    w, a = (_dense(vector, x.dtype, batch, bins, channels).clone() for vector in state[:2])
    r = _dense(state[2], real, batch, frames).clone()
    values = mean.new_tensor([numbers[0], 0, *numbers[1:]])
    size, view = (batch, bins, channels, stride, frames), values.numpy()
    inputs = (
        _dense(mean, real, batch, frames),
        _dense(gains, real, batch, frames),
        None if point_weights is None else _dense(point_weights, real, batch, bins, frames),
        _dense(covariance, x.dtype, batch, bins, channels, channels),
        _dense(in_separating, torch.bool, batch, bins),
        _dense(levels, real, batch, bins),
        _dense(reference, torch.int64, batch).remainder(channels),
    )
    kernel = _bound("iterate", x.dtype, *size, x, *inputs, values, w, a, r)

    def iterate(step_size: float) -> tuple[Tensor, ...]:
        view[1] = step_size
        kernel()
        return w, a, r

    return iterate
