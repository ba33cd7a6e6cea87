import pytest
import torch

from tests.extractor.mixtures import DEGENERATE, KINDS, known
from tests.kernels.test_operators import NAMES, arguments
from torchive import OGIVEExtractor, kernels
from torchive.kernels import ops
from torchive.kernels.split import joined, split


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("channels", [1, 2, 7])
def test_real_arithmetic_equals_complex(name, channels):
    values = arguments(name, channels=channels, frames=32)
    parts = [split(v) if torch.is_tensor(v) and v.is_complex() else v for v in values]
    result = getattr(ops, name)(*parts)
    result = tuple(map(joined, result)) if isinstance(result, tuple) else joined(result)
    torch.testing.assert_close(result, getattr(ops, name)(*values))


@pytest.mark.parametrize(
    "formula",
    [
        torch.abs,
        torch.angle,
        torch.imag,
        lambda x: x.real - x / (x + 5),
        lambda x: x.imag / (3 + x),
    ],
)
def test_what_users_networks_call_equals_complex(formula):
    x = torch.cat([torch.tensor([0, 1, -1, 1j, -1j]), torch.randn(50, dtype=torch.cdouble)])
    torch.testing.assert_close(joined(formula(split(x))), formula(x))


@pytest.mark.parametrize("kind", KINDS)
def test_the_extractor_runs_on_split_tensors(kind):
    x, _, mixing = known(bins=9, frames=40)
    extractor, rest = KINDS[kind]().double(), (x[:, :, 1], [35], mixing[0])
    torch.testing.assert_close(joined(extractor(split(x), *rest)), extractor(x, *rest))


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("kind", ["default", "our network"])
def test_split_results_are_finite(case, kind):
    x = DEGENERATE[case](known(bins=9, frames=40, dtype=torch.cfloat)[0])
    assert joined(KINDS[kind]()(split(x))).isfinite().all()


def test_a_compiler_gets_no_complex_arithmetic_without_the_kernels():
    complex_nodes = []

    def backend(graph, inputs):
        for node in graph.graph.nodes:
            value = node.meta.get("example_value")
            if torch.is_tensor(value) and value.is_complex() and node.op != "placeholder":
                complex_nodes.append(node.target)
        return graph

    x, extractor = known((1, 0.4), bins=9, frames=40)[0].requires_grad_(), OGIVEExtractor(1)
    with kernels.plain_path():
        outputs = [
            f(x) for f in (torch.compile(extractor, fullgraph=True, backend=backend), extractor)
        ]
    assert complex_nodes == ["resolve_conj", torch.view_as_complex]
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y.real.sum(), x) for y in outputs))
