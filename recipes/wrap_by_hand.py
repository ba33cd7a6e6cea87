"""Put the extractor between torchaudio's STFT and its inverse, as WaveformExtractor does.

python recipes/wrap_by_hand.py meeting.wav talker.wav

It needs the `torchaudio` extra.
"""

import argparse

import torch
from torchaudio.transforms import InverseSpectrogram, Spectrogram

from torchive import STFT, OGIVEExtractor
from torchive.io import read_audio, write_audio


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("input", help="a recording with two or more channels")
    parser.add_argument("output")
    parser.add_argument("--blind", action="store_true", help="use no network")
    args = parser.parse_args(argv)

    samples, rate = read_audio(args.input)
    waveform = torch.from_numpy(samples)[None]  # (batch, channel, time)

    if args.blind:
        extractor = OGIVEExtractor(wiener=True)
    else:
        extractor = OGIVEExtractor.from_pretrained(sample_rate=rate)
    stft = extractor.stft or STFT(rate)  # the window is set in seconds
    # The default padding, a reflection, fails on a clip shorter than half the window.
    analyze = Spectrogram(stft.n_fft, hop_length=stft.hop_length, power=None, pad_mode="constant")
    synthesize = InverseSpectrogram(stft.n_fft, hop_length=stft.hop_length)

    with torch.no_grad():
        x = analyze(waveform).transpose(-3, -2)  # torchaudio puts channel before freq
        talker = synthesize(extractor(x), length=waveform.shape[-1])
    write_audio(args.output, talker[0].numpy(), rate)


if __name__ == "__main__":
    main()
