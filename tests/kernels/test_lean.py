import torch

from torchive.kernels.lean import Square, Weakness


def test_the_lean_formulas_have_the_values_and_derivatives_of_the_plain_ones():
    pilot = torch.randn(2, 3, 5, dtype=torch.double, requires_grad=True)
    gain, mean = torch.rand(2, 1, 1).double(), torch.rand(2, 5).double()

    def lean(pilot):
        return Weakness.apply(Square.apply(pilot, gain), mean, 0.3, 0.01)[0]

    power = (pilot * gain) ** 2
    relative = power / ((power * mean[:, None]).sum(-1, keepdim=True) + 0.01)
    torch.testing.assert_close(lean(pilot), 0.3 / (relative + 0.3))
    assert torch.autograd.gradcheck(lean, pilot)
    assert torch.autograd.gradgradcheck(lean, pilot)
