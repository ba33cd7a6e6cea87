"""``torchive extract``."""

import argparse
import math
import re
import sys
from collections import Counter
from collections.abc import Callable, Sequence

from torchive.batch import FileResult, extract_files
from torchive.batch.plan import FORMATS
from torchive.batch.settings import GUIDES
from torchive.batch.streams import STREAM
from torchive.io.names import printable
from torchive.io.record import RECORD_NAME
from torchive.io.writing import BITS

_OUTPUTS_LISTED = 8


def add_arguments(parser: argparse.ArgumentParser, enhancing: bool = False) -> None:
    """Add the flags, each of which is the argument of ``extract_files`` with the same name."""
    parser.usage = "%(prog)s INPUT [INPUT ...] -o OUTPUT [options]"
    parser.epilog = (
        "Running the same command again does only what is left or has changed. The exit status "
        "is 0 only if every file is done."
    )

    add = parser.add_argument_group("input and output").add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="an audio or video file, a folder (mirrored in the output), a JSON Lines, CSV or "
        "NeMo manifest, Lhotse cuts, a Kaldi data folder, or - for standard input",
    )
    add(
        "-o",
        "--output",
        required=True,
        help="a folder; for one recording also an audio or video file, or - for standard output",
    )
    add("--merge", action="store_true", help="the inputs are the microphones of one recording")
    add(
        "--track",
        type=_number_or("all"),
        metavar="N|all",
        help="use this sound track of a film, counted from 0, or join them all as microphones",
    )
    add(
        "--channels",
        type=_channels,
        metavar="LIST",
        help="use only these channels, counted from 0, like 0,2,4-7",
    )
    add(
        "--reference-channel",
        type=_number_or("best"),
        metavar="N|best",
        help="give the talker as this channel hears them; best is their nearest microphone "
        "(default: the first one used, but best for people found without labels)",
    )
    add("--keep-channels", action="store_true", help="give the talker at every microphone")
    add(
        "--format",
        type=str.lower,
        choices=FORMATS,
        metavar="SUFFIX",
        help="of the outputs, like flac, mp3 or mp4; same keeps each input's container, and a "
        "film keeps its picture (default: wav)",
    )
    add(
        "--bits",
        type=int,
        choices=BITS,
        help="of the outputs' samples; 32 is float (default: 32 in WAV, 24 in FLAC, 16 for Kaldi)",
    )
    add("--sample-rate", type=int, metavar="HZ", help="resample the outputs, like 16000")
    add(
        "--loudness",
        type=float,
        metavar="LUFS",
        help="bring each output to this loudness, like -16 for a podcast or -23 for broadcast",
    )
    add("--overwrite", action="store_true", help="replace files that torchive did not write")
    add("--report", metavar="FILE.html", help="write a page with players and spectrograms")

    add = parser.add_argument_group(
        "which talker", "These can be combined. With none, the most prominent talker is followed."
    ).add_argument
    add(
        "--activity",
        metavar="FILE",
        help="when they speak: Audacity labels, RTTM, CSV, TextGrid, ELAN, VTT, SRT, STM or JSON",
    )
    add("--speaker", metavar="NAME", help="their name in the activity file")
    add("--enrollment", metavar="FILE", help="a few seconds or more of their voice")
    add(
        "--direction",
        type=_direction,
        metavar="AZIMUTH[,ELEVATION]",
        help="where they are, in degrees; needs --array",
    )
    add(
        "--array",
        metavar="FILE",
        help="the positions of the microphones, in metres; without --direction, report the azimuth",
    )
    add("--pilot", metavar="FILE", help="a close-talk, lapel or throat recording of them")
    add(
        "--guide",
        type=str.lower,
        choices=GUIDES,
        help="use only this guidance (default: all that a manifest or a flag gives)",
    )

    add = parser.add_argument_group("all the talkers").add_argument
    add(
        "--all-speakers",
        action="store_true",
        help="write a file for each person, and an RTTM of who speaks when; with --activity, a "
        "file for each name in it",
    )
    add("--everyone", action="store_true", help="write one file with all the people and no noise")
    add("--speakers", type=int, metavar="N", help="how many people there are to find, if you know")

    add = parser.add_argument_group("how").add_argument
    add("--sync", action="store_true", help="line up channels or files from separate devices")
    for flag, does in (
        ("--dereverb", "remove the late reverberation"),
        ("--denoise", "end with a post-filter"),
    ):
        default = "on" if enhancing else "off"
        add(
            flag,
            action=argparse.BooleanOptionalAction,
            default=enhancing,
            help=f"{does} (default: {default})",
        )
    add(
        "--playback",
        type=_playback,
        metavar="FILE|LIST",
        help="remove a loudspeaker's echo, given what it played: a file, or the input's own "
        "loopback channels, like 6,7",
    )
    add(
        "--strength",
        type=float,
        default=1.0,
        metavar="0..1",
        help="mix the result with the original, which 0 gives back (default: 1)",
    )
    add(
        "--max-attenuation",
        type=float,
        metavar="DB",
        help="limit only the post-filter; for a gentler result, use --strength",
    )
    add("--postfilter", metavar="PATH", help="use a post-filter that you trained")
    add("--blind", action="store_true", help="use no network")
    add("--model", metavar="PATH", help="use a model that you trained, or the earlier pilot-1")
    add("--pilot-network", metavar="MODULE.CLASS", help="the class of that model's own network")
    add("--device", default="cpu", help="a torch device, like cuda:0 (default: cpu)")
    add("--jobs", type=int, default=1, metavar="N", help="worker processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def run(args: argparse.Namespace) -> int:
    try:
        results = extract_files(**vars(args), progress=True)
    except KeyboardInterrupt:
        print("Finished files are kept, and the same command will do the rest.", file=sys.stderr)
        raise
    if args.output != STREAM:  # Standard output then carries only the audio.
        for line in _summary(results):
            print(printable(line))
        if args.report:
            print(f"Report: {args.report}")
    return int(any(result.state == "failed" for result in results))


def _summary(results: Sequence[FileResult]) -> list[str]:
    lines = []
    if len(results) <= _OUTPUTS_LISTED:
        for result in results:
            if result.state == "done":
                azimuth = "" if result.azimuth is None else f", azimuth {result.azimuth:.0f}°"
                length = "" if result.seconds is None else f" ({result.seconds:.1f} s{azimuth})"
                lines.append(f"Wrote {result.output}{length}")
            elif result.state == "current":
                lines.append(f"{result.output} is up to date")
    if len(results) > 1:
        states = Counter(result.state for result in results)
        parts = [f"{states['done']} written"]
        parts += [f"{states['current']} up to date"] * bool(states["current"])
        parts += [f"{states['failed']} failed"] * bool(states["failed"])
        line = f"{len(results)} files: {', '.join(parts)}."
        if warned := sum(bool(result.warnings) for result in results):
            line += f" {warned} with warnings."
        if warned or states["failed"]:
            line += f" The details are in the output folder's {RECORD_NAME}."
        lines.append(line)
    return lines


def _channels(text: str) -> list[int]:
    channels: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise argparse.ArgumentTypeError(f"expected channels like 0,2,4-7, not {text!r}")
        channels += range(int(match[1]), int(match[2] or match[1]) + 1)
    return channels


def _playback(text: str) -> str | list[int]:
    return _channels(text) if re.fullmatch(r"[\d,\s-]+", text) else text


def _number_or(word: str) -> Callable[[str], int | str]:
    def parse(text: str) -> int | str:
        if not re.fullmatch(rf"\s*[-+]?\d+\s*|{word}", text.lower()):
            raise argparse.ArgumentTypeError(f"expected a number or {word}, not {text!r}")
        return word if text.lower() == word else int(text)

    return parse


def _direction(text: str) -> float | tuple[float, float]:
    try:
        angles = [float(part.strip(" °").replace("−", "-")) for part in text.split(",")]
    except ValueError:
        angles = []
    if len(angles) not in (1, 2) or not all(map(math.isfinite, angles)):
        raise argparse.ArgumentTypeError(f"expected degrees like 45 or -30,10, not {text!r}")
    if len(angles) == 1:
        return angles[0]
    if abs(angles[1]) > 90:
        raise argparse.ArgumentTypeError(f"an elevation lies from -90 to 90, unlike {angles[1]:g}")
    return angles[0], angles[1]
