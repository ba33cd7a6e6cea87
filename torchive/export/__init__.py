"""Write models as ONNX graphs, which run without PyTorch."""

from torchive.export.offline import to_onnx

__all__ = ["to_onnx"]
