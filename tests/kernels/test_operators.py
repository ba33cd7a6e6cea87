import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchive import kernels
from torchive.kernels import native, ops, plain

NAMES = list(kernels.OPERATORS)
compiled = pytest.mark.skipif(native.library is None, reason="the kernels are not built")


def arguments(name, batch=2, bins=3, channels=3, frames=5, dtype=torch.cdouble, device="cpu"):
    def noise(*shape, dtype=dtype):
        return torch.randn(*shape, dtype=dtype, device=device)

    x, w = noise(batch, bins, channels, frames), noise(batch, bins, channels)
    g = noise(batch, frames, dtype=dtype.to_real())
    h = noise(batch, bins, frames, dtype=dtype.to_real())
    root = noise(batch, bins, channels, 2 * channels + 2)
    return {
        "pack": (x, torch.randint(frames + 1, (batch,), device=device)),
        "covariance": (x, g, h if bins % 2 else None, 0.01),
        "quadratic_form": (x, noise(batch, bins, channels, channels), frames),
        "apply_filter": (x, w, frames),
        "band_power": (x, w, frames, 2 if bins % 2 else 1),
        "pooled_power": (x, w, frames),
        "correlate": (x, noise(batch, bins, frames)),
        "power": (noise(batch, bins, frames),),
        "masked": (noise(batch, bins, frames), h),
        "multiply": (root @ root.mH, w),
        "solve": (root @ root.mH, w),
    }[name]


def differentiable(values):
    return [
        v.requires_grad_() if torch.is_tensor(v) and v.dtype != torch.int64 else v for v in values
    ]


@compiled
@pytest.mark.parametrize("name", NAMES)
@given(
    batch=st.integers(1, 3),
    bins=st.sampled_from([1, 2, 7, 33, 70]),
    channels=st.sampled_from([1, 2, 3, 4, 5, 6, 8, 16, 33]),
    frames=st.sampled_from([1, 3, 31, 32, 33, 157, 257, 530]),
    dtype=st.sampled_from([torch.cfloat, torch.cdouble]),
    strided=st.booleans(),
)
def test_kernel_equals_its_twin(name, batch, bins, channels, frames, dtype, strided):
    first, *rest = arguments(name, batch, bins, min(channels, 600 // bins), frames, dtype)
    if strided:
        first = first.transpose(1, -1).contiguous().transpose(1, -1).conj()
    tolerance = 5e-4 if dtype == torch.cfloat else 1e-11
    got, expected = getattr(native, name)(first, *rest), getattr(plain, name)(first, *rest)
    torch.testing.assert_close(got, expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_opcheck(name, device):
    values = differentiable(arguments(name, dtype=torch.cfloat, device=device))
    torch.library.opcheck(getattr(ops, name).default, tuple(values))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "pack"])
@pytest.mark.parametrize("first_too", [True, False])
def test_adjoint_equals_finite_differences(name, first_too, device):
    def call(first, *rest):
        if name in ("multiply", "solve"):
            first = (first + first.mH) / 2
        return getattr(ops, name)(first, *rest)

    values = differentiable(arguments(name, device=device))
    values[0].requires_grad_(first_too or len(values) == 1)
    assert torch.autograd.gradcheck(call, values, fast_mode=True)


@compiled
@pytest.mark.parametrize("name", NAMES)
def test_result_does_not_depend_on_threads(name):
    values, results, before = arguments(name, bins=131, frames=40), [], torch.get_num_threads()
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(getattr(ops, name)(*values))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, atol=1e-12, rtol=1e-14)


@compiled
@pytest.mark.parametrize("name", [name for name in NAMES if name != "power"])
def test_kernel_refuses_an_argument_that_is_too_small(name):
    first, second, *rest = arguments(name)
    with pytest.raises(ValueError, match="expected"):
        getattr(ops, name)(first, second[:1], *rest)


def test_describe_names_the_path():
    with kernels.plain_path():
        assert kernels.describe().startswith("plain PyTorch")
    assert kernels.describe().startswith("compiled") == (native.library is not None)
