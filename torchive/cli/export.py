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
    add("--overwrite", action="store_true", help="replace a file that torchive did not write")


def run(args: argparse.Namespace) -> int:
    check_export_rate(args.sample_rate)
    check_free(args.output, _is_ours, overwrite=args.overwrite)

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


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _PRODUCER in file.read(16)
