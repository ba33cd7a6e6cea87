"""The two kinds of step. Each holds one batch's ``w`` and ``a``, scaled so that ``σ² = 1``."""

import torch
from torch import Tensor

from torchive.extractor.scores import Gauss, Tanh
from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.kernels import native, ops
from torchive.kernels.plain import abs2

_criterion = native.or_kernel(fn.switch_criterion)
_normalized = native.or_kernel(fn.normalized)


class ImplicitSteps:
    """The implicit step, which converges in a few iterations. See ``functional.implicit_step``."""

    def __init__(self, mixture: Mixture, start: Tensor, initial_mixing: Tensor | None) -> None:
        self.mixture, self.covariance = mixture, mixture.covariance
        self.w, self.a = _normalized(start, self.covariance)
        self.metric: Tensor | None = None

    def switch(self, threshold: float) -> None:
        """Choose, for each bin, whether the next steps are in ``w``."""
        a, covariance = self.a.detach(), self.covariance.detach()
        self.in_w = _criterion(a, covariance, self.mixture.reference) < threshold
        self.metric = None

    def take(self, model: Gauss | Tanh, size: float | Tensor) -> None:
        w, a = self.w, self.a
        if isinstance(model, Gauss) and (found := model.fused_step(w, a, self.in_w, size)):
            self.w, self.a = found
            return
        weighted, moment = model.terms(w, a, True)
        assert weighted is not None
        if moment is None and native.serves(weighted, w, size, backward=True):
            size = torch.as_tensor(size, dtype=w.dtype.to_real(), device=w.device)
            self.w, self.a = ops.step(weighted, self.covariance, self.in_w, w, a, size)
            return
        if self.metric is None:
            self.metric = fn.step_metric(self.covariance, self.in_w)
        delta = None if moment is None else fn.gradient(w, a, moment)
        moved = fn.implicit_step(w, a, weighted, self.metric, self.in_w, size, delta)
        self.w, self.a = _normalized(moved, self.covariance)


class GradientSteps(ImplicitSteps):
    """The paper's step. It depends on the scale of ``w``, which is kept in ``scale``.

    The first scale gives ``a`` the length of ``initial_mixing``, or a length of one.
    """

    def __init__(self, mixture: Mixture, start: Tensor, initial_mixing: Tensor | None) -> None:
        super().__init__(mixture, start, initial_mixing)
        self.scale = abs2(self.a).sum(-1, keepdim=True).sqrt()
        if initial_mixing is not None:
            wanted = abs2(initial_mixing.to(start.dtype)).sum(-1, keepdim=True)
            self.scale = self.scale * torch.where(wanted > 0, wanted, 1).clamp(1e-6, 1e6).rsqrt()

    def take(self, model: Gauss | Tanh, size: float | Tensor) -> None:
        weighted, moment = model.terms(self.w, self.a, False)
        if moment is None:
            assert weighted is not None
            moment = fn.product_and_form(weighted, self.w)[0]
        delta = fn.gradient(self.w, self.a, moment) * self.scale.reciprocal()
        moved = fn.gradient_step(self.w * self.scale, delta, self.covariance, self.in_w, size)
        self.w, self.a = _normalized(moved, self.covariance)
        self.scale = fn.inner(self.a, moved).real[..., None]


STEPS: dict[str, type[ImplicitSteps]] = {"implicit": ImplicitSteps, "gradient": GradientSteps}
