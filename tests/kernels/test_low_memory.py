import torch

from torchive.kernels.low_memory import InversePower, Square


def test_the_low_memory_formulas_have_the_values_and_derivatives_of_the_plain_ones():
    pilot = torch.randn(2, 3, 5, dtype=torch.double, requires_grad=True)
    gain, mean = torch.rand(2, 1, 1).double(), torch.rand(2, 5).double()

    def low_memory(pilot):
        return InversePower.apply(Square.apply(pilot, gain), mean, 0.3, 0.01)[0]

    power = (pilot * gain) ** 2
    relative = power / ((power * mean[:, None]).sum(-1, keepdim=True) + 0.01)
    torch.testing.assert_close(low_memory(pilot), 0.3 / (relative + 0.3))
    assert torch.autograd.gradcheck(low_memory, pilot)
    assert torch.autograd.gradgradcheck(low_memory, pilot)
