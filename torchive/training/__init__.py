"""Train pilot networks through the unrolled iterations, with Lightning."""

from torchive._extras import require

try:
    from torchive.training.live import LiveTask
    from torchive.training.losses import SNRLoss, SpectralLoss
    from torchive.training.manifest import ManifestDataModule
    from torchive.training.mixing import MixingDataModule
    from torchive.training.module import ExtractionTask
    from torchive.training.scenes import SceneSettings
    from torchive.training.simulation import RoomSettings
except ModuleNotFoundError:
    require("lightning", "train")
    require("scipy", "train")
    raise

__all__ = [
    "ExtractionTask",
    "LiveTask",
    "ManifestDataModule",
    "MixingDataModule",
    "RoomSettings",
    "SNRLoss",
    "SceneSettings",
    "SpectralLoss",
]
