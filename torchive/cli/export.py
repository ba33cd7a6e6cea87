"""``torchive export``."""

import argparse
from pathlib import Path

from torchive._arguments import check_export_rate
from torchive.io.atomic import atomic_file, check_free, naming

_PRODUCER = b"\x12\x08torchive"  # The producer's name, as the second field of an ONNX file.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--channels", type=int, required=True, metavar="N", help="microphones in the input")
    add("-o", "--output", type=Path, required=True, metavar="FILE.onnx", help="where to write")
    add("--model", metavar="PATH", help="export a model that you trained, not the shipped one")
    add("--pilot-network", metavar="MODULE.CLASS", help="the class of that model's own network")
    add(
        "--sample-rate", type=int, default=16000, metavar="HZ", help="of the audio (default: 16000)"
    )
    add(
        "--denoise",
        nargs="?",
        const=True,
        default=False,
        metavar="PATH",
        help="end with the shipped post-filter, or with one that you trained",
    )
    add("--live", action="store_true", help="write one step of `torchive live`, with its state")
    add("--playback-channels", type=int, default=0, metavar="N", help="with --live: cancel echo")
    add("--one-talker", action="store_true", help="with --live: keep the most prominent talker")
    add("--max-attenuation", type=float, metavar="DB", help="with --live: limit the denoising")
    add("--overwrite", action="store_true", help="replace a file that torchive did not write")


def run(args: argparse.Namespace) -> int:
    check_export_rate(args.sample_rate)
    check_free(args.output, _is_ours, overwrite=args.overwrite)
    if args.live:
        return _export_live(args)
    if args.playback_channels or args.one_talker or args.max_attenuation is not None:
        raise ValueError("--playback-channels, --one-talker and --max-attenuation need --live")

    from torchive.export import to_onnx
    from torchive.extractor import OGIVEExtractor
    from torchive.modules.waveform import WaveformExtractor

    extractor = OGIVEExtractor.from_pretrained(args.model, pilot_network=args.pilot_network)
    module = WaveformExtractor(extractor, args.sample_rate, denoise=args.denoise).eval()
    with atomic_file(args.output) as file:
        graph, agreement = to_onnx(module, args.channels)
        with naming(args.output):
            file.write(graph)
    print(
        f"Wrote {args.output} ({len(graph) / 1e6:.1f} MB): (batch, {args.channels}, time) at "
        f"{args.sample_rate} Hz to (batch, time). onnxruntime agrees with PyTorch to "
        f"{agreement:.0f} dB."
    )
    return 0


def _export_live(args: argparse.Namespace) -> int:
    if args.denoise:
        raise ValueError("--live always denoises: leave --denoise out")

    from torchive.export import live_to_onnx
    from torchive.live import LiveEnhancer, LiveModel

    enhancer = LiveEnhancer(
        args.channels,
        args.sample_rate,
        playback_channels=args.playback_channels,
        one_talker=args.one_talker,
        max_attenuation=args.max_attenuation,
        model=LiveModel.from_pretrained(args.model, pilot_network=args.pilot_network),
    )
    with atomic_file(args.output) as file:
        graph, agreement = live_to_onnx(enhancer)
        with naming(args.output):
            file.write(graph)
    print(
        f"Wrote {args.output} ({len(graph) / 1e6:.1f} MB): one step of ({args.channels}, "
        f"{enhancer.stream.hop}) at {args.sample_rate} Hz, with its state. onnxruntime agrees "
        f"with PyTorch to {agreement:.0f} dB."
    )
    return 0


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _PRODUCER in file.read(16)
