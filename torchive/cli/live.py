"""``torchive live``."""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchive.io.atomic import check_free

if TYPE_CHECKING:
    import numpy as np

    from torchive.io import AudioReader

_PIPE = "-"
_BLOCK = 1024  # the most frames that are read before any is written
_NUMBERS = r"\d{1,3}(-\d{1,3})?(,\d{1,3}(-\d{1,3})?)*"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="an audio file, or - for WAV on standard input")
    add("-o", "--output", required=True, help="a file, or - for 16-bit WAV on standard output")
    add(
        "--playback",
        metavar="FILE|LIST",
        help="what the loudspeaker plays, to remove its echo: a file, or the input's own loopback "
        "channels, counted from 0, like 4,5",
    )
    add("--one-talker", action="store_true", help="keep only the most prominent talker")
    add("--max-attenuation", type=float, metavar="DB", help="turn noise down by at most this much")
    add("--channels", metavar="LIST", help="use only these microphones, like 1-4")
    add(
        "--raw",
        type=_raw,
        metavar="RATE,CHANNELS",
        help="standard input and output carry 16-bit little-endian samples without a header",
    )
    add("--model", metavar="PATH", help="a live model that you trained, not the shipped one")
    add("--pilot-network", metavar="MODULE.CLASS", help="the class of that model's own network")
    add("--overwrite", action="store_true", help="replace an existing output file")


def run(args: argparse.Namespace) -> int:
    _check(args)

    import torch

    from torchive.io import AudioWriter, open_audio
    from torchive.io.pipes import PipeReader, PipeWriter
    from torchive.live import LiveEnhancer, LiveModel

    model = LiveModel.from_pretrained(args.model, pilot_network=args.pilot_network)
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)  # A step is too small to share out.
        reader: Any
        if args.input == _PIPE:
            reader = PipeReader(sys.stdin.buffer, args.raw)  # type: ignore[arg-type]
        else:
            reader = stack.enter_context(open_audio(args.input))
        rate, loopback, file = reader.sample_rate, [], None
        if args.playback is not None and re.fullmatch(_NUMBERS, args.playback):
            loopback = _numbers(args.playback)
        elif args.playback is not None:
            file = stack.enter_context(open_audio(args.playback))
        microphones = _microphones(reader.channels, args.channels, loopback)
        enhancer = LiveEnhancer(
            len(microphones),
            rate,
            playback_channels=file.channels if file else len(loopback),
            one_talker=args.one_talker,
            max_attenuation=args.max_attenuation,
            model=model,
        )
        writer: Any
        if args.output == _PIPE:
            writer = PipeWriter(sys.stdout.buffer, rate, bool(args.raw))  # type: ignore[arg-type]
        else:
            writer = stack.enter_context(AudioWriter(args.output, rate))

        next_played, late = _playing(file, rate) if file else None, enhancer.latency
        try:
            for block in reader.blocks(_BLOCK):
                played = block[loopback] if loopback else None
                played = next_played(block.shape[1]) if next_played else played
                output = enhancer.process(block[microphones], played)
                writer.write(output[late:])
                late = max(late - len(output), 0)
        except KeyboardInterrupt:
            # Ctrl-C is how a recording from a pipe ends, and it cannot be read again.
            if args.input != _PIPE or args.output == _PIPE:
                raise
        writer.write(enhancer.flush()[late:])
    return 0


def _check(args: argparse.Namespace) -> None:
    if args.input == _PIPE and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("- stands for standard input, but no audio is piped in")
    if args.raw and args.input != _PIPE:
        raise ValueError("--raw describes standard input: pass - as the input, and pipe it in")
    if args.pilot_network and not args.model:
        raise ValueError("--pilot-network names the class of a saved model: pass --model too")
    if args.output == _PIPE:
        if sys.stdout is None or sys.stdout.isatty():
            raise ValueError("-o - writes audio to standard output: pipe it to a program")
        return
    output = Path(args.output)
    for name in args.input, args.playback:
        if name and output.exists() and Path(name).exists() and output.samefile(name):
            raise ValueError(f"cannot write {output}: it is an input. Choose another name.")
    check_free(output, lambda _: True, overwrite=True)
    if output.exists() and not args.overwrite:
        raise ValueError(f"{output} exists. Choose another name, or add --overwrite to replace it.")


def _microphones(present: int, listed: str | None, loopback: list[int]) -> list[int]:
    chosen = range(present) if listed is None else _numbers(listed)
    if absent := [k for k in (*chosen, *loopback) if k >= present]:
        raise ValueError(f"there is no channel {absent[0]}: the input has 0 to {present - 1}")
    microphones = [k for k in chosen if k not in loopback]
    if not microphones:
        raise ValueError("--playback takes every channel, which leaves no microphone")
    return microphones


def _playing(file: "AudioReader", rate: int) -> Callable[[int], "np.ndarray"]:
    """Return a function that gives the next samples of a file at ``rate``, and then silence."""
    import numpy as np
    import soxr

    def blocks() -> Iterator[np.ndarray]:
        resampler = soxr.ResampleStream(file.sample_rate, rate, file.channels)
        for block in file.blocks(8 * _BLOCK):
            yield resampler.resample_chunk(np.ascontiguousarray(block.T)).T
        yield resampler.resample_chunk(np.zeros((0, file.channels), np.float32), last=True).T

    source, held = blocks(), np.zeros((file.channels, 0), np.float32)
    silence = np.zeros((file.channels, _BLOCK), np.float32)

    def take(frames: int) -> np.ndarray:
        nonlocal held
        while held.shape[1] < frames:
            held = np.concatenate([held, next(source, silence)], 1)
        taken, held = np.split(held, [frames], 1)
        return taken

    return take


def _numbers(text: str) -> list[int]:
    numbers: list[int] = []
    if re.fullmatch(_NUMBERS, text):
        for first, _, last in (part.partition("-") for part in text.split(",")):
            numbers += range(int(first), int(last or first) + 1)
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"name each channel once, like 0,2,4-7, not {text!r}")
    return numbers


def _raw(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d*),([1-9]\d{0,2})", text)):
        raise argparse.ArgumentTypeError(f"expected RATE,CHANNELS, like 16000,4, not {text!r}")
    return int(match[1]), int(match[2])
