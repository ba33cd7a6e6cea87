"""What every module promises on a GPU, as far as that can be shown without one."""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.extractor.mixtures import known, small_network, snr
from tests.extractor.test_devices import NoWaiting
from torchive import Dereverberator, OGIVEExtractor, PostFilter, WaveformExtractor, kernels
from torchive.kernels import ops, precision

aten = torch.ops.aten
AGREEMENT = 39  # dB. An error this far down changes a level by 0.1 dB at most.


class TF32(TorchDispatchMode):
    """Rounds the factors of single-precision matrix products to ten bits, inside our ops too."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torchive":
            with self, torch.overrides.enable_reentrant_dispatch():
                return getattr(kernels.plain, func.overloadpacket.__name__)(*args)
        if func.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm):
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        return func(*args, **(kwargs or {}))

    def rounded(self, x):
        if x.dtype == torch.cfloat:
            return torch.complex(self.rounded(x.real), self.rounded(x.imag))
        if x.dtype != torch.float:
            return x
        return ((x.resolve_neg().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float)


@contextmanager
def tf32_allowed():
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            yield
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def guided():
    return OGIVEExtractor(
        2, score="gauss", pilot_network=small_network(), pilot_period=1, wiener=True, adaptations=2
    )


def stft():
    return known(bins=17, frames=100, dtype=torch.cfloat)[0][:, :, [0, 1, 2, 1]]


def waveform():
    sources = torch.randn(1, 3, 3000) * torch.rand(3, 30).repeat_interleave(100, 1) ** 3
    return (torch.randn(3, 3) @ sources)[:, [0, 1, 2, 1]]


def whole_chain():
    postfilter = PostFilter(1, 8, 4)
    return WaveformExtractor(guided(), 1000, window=0.064, dereverb=True, denoise=postfilter)


# Each module, and its input, in which one microphone is a copy of another.
MODULES = {
    "blind": (lambda: OGIVEExtractor(3, wiener=True), stft),
    "guided": (guided, stft),
    "dereverberator": (Dereverberator, stft),
    "postfilter": (lambda: PostFilter(1, 8, 4), lambda: waveform()[:, 0]),
    "waveform": (whole_chain, waveform),
}


def both_passes(module, x, **options):
    """Return the output, and the gradients of the input and of the parameters."""
    x = x.detach().requires_grad_()
    output = module(x, **options)
    leaves = [x, *module.parameters()]
    first, *rest = torch.autograd.grad(output, leaves, output.detach(), materialize_grads=True)
    if first.ndim > 2:  # How two equal microphones share their gradient is not determined.
        first = first.movedim(-2, 0)
        first = torch.stack([first[0], first[2], first[1] + first[3]])
    return [output.detach(), first, *([torch.cat([g.flatten() for g in rest])] if rest else [])]


def least_agreement_under_tf32(name):
    module, x = (make() for make in MODULES[name])
    with kernels.plain_path():
        expected = both_passes(module, x)
        with tf32_allowed():
            return min(map(snr, both_passes(module, x), expected))


@pytest.mark.parametrize("name", MODULES)
def test_tf32_changes_neither_output_nor_gradients(name):
    assert least_agreement_under_tf32(name) > AGREEMENT


def test_the_emulation_harms_unprotected_products(monkeypatch):
    monkeypatch.setattr(precision, "_is_reduced", lambda: False)
    assert least_agreement_under_tf32("blind") < AGREEMENT


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("with_lengths", [False, True])
def test_neither_pass_reads_a_value(name, with_lengths):
    module, x = (make().to("meta") for make in MODULES[name])
    x = x[..., :60]
    lengths = torch.tensor([50], device="meta") if with_lengths else None
    with NoWaiting():
        assert both_passes(module, x, lengths=lengths)[0].is_meta


def test_the_whole_chain_runs_on_fake_tensors():
    with FakeTensorMode(), NoWaiting():
        module, x = whole_chain(), torch.empty(1, 4, 60)
        output = both_passes(module, x, lengths=torch.empty(1, dtype=torch.int64))[0]
    assert output.shape == (1, 60)


def test_training_is_deterministic(device):
    module, x = whole_chain().to(device), waveform().to(device)
    torch.use_deterministic_algorithms(True)  # which also fills new memory with NaN
    try:
        first, second = both_passes(module, x), both_passes(module, x)
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, first, second))


def test_the_lstms_stay_in_the_mode_that_cudnn_can_differentiate():
    lstms = [m for m in PostFilter(1, 8, 4).eval().modules() if isinstance(m, torch.nn.LSTM)]
    assert lstms and all(lstm.training for lstm in lstms)


@pytest.mark.parametrize("name", ["blind", "guided", "dereverberator"])
def test_torch_func_gives_each_items_gradient(name):
    module = MODULES[name][0]().double()
    items, lengths = known(bins=5, frames=40, batch=2)[0][:, None], torch.tensor([[40], [33]])

    def loss(x, length):
        return ops.power(module(x, lengths=length).flatten(2)).sum()

    gradients = torch.vmap(torch.func.grad(loss))(items, lengths)
    with torch.no_grad():
        losses = torch.vmap(loss)(items, lengths)
    for x, length, gradient, value in zip(items, lengths, gradients, losses, strict=True):
        expected = loss(x.requires_grad_(), length)
        torch.testing.assert_close(value, expected)
        torch.testing.assert_close(
            gradient, torch.autograd.grad(expected, x)[0], atol=1e-5, rtol=1e-5
        )
