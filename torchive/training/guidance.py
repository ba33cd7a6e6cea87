"""Turn a batch's guidance into the extractor's pilot."""

from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchive.modules.waveform import WaveformExtractor


def batch_pilot(
    model: WaveformExtractor, activity: Tensor | None, signal: Tensor | None
) -> Tensor | None:
    """Return one pilot for the batch, in which an unguided item is all ones.

    Args:
        model: sets the frames
        activity: ``(batch, time)``, all ones for an item that has none
        signal: ``(batch, time)``, all zeros for an item that has none
    """
    pilot = None
    if activity is not None and (activity != 1).any():
        # A frame's activity is the mean over the hop around its centre.
        hop, frames = model.stft.hop_length, model.analyze(activity[:1]).shape[-1]
        activity = pad(activity[:, None].float(), (hop // 2, 2 * hop), mode="replicate")
        pilot = avg_pool1d(activity, hop)[:, 0, :frames]
    if signal is not None and (given := signal.any(dim=-1)).any():
        magnitude = model.analyze(signal[given]).abs()
        spectral = magnitude.new_ones(len(given), *magnitude.shape[1:])
        spectral[given] = magnitude
        pilot = spectral if pilot is None else spectral * pilot[:, None]
    return pilot
