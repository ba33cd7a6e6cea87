"""Write models as ONNX graphs, which run without PyTorch."""

from torchive.export.live import live_to_onnx
from torchive.export.offline import to_onnx

__all__ = ["live_to_onnx", "to_onnx"]
