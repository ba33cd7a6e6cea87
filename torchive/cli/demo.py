"""``torchive demo``."""

import argparse
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchive import __version__, demo
from torchive.evaluation.lost import lost
from torchive.io import InputError, read_audio, write_audio
from torchive.io.report import ReportItem, write_report
from torchive.io.report.page import is_report

_NAMES = ("before.wav", "after.wav", "spectrograms.png", "report.html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FOLDER",
        type=Path,
        default=Path("torchive-demo"),
        help="where to write the sounds, a picture and a report page (default: torchive-demo)",
    )
    add("--blind", action="store_true", help="only extract, with no pilot network")


def run(args: argparse.Namespace) -> int:
    mixture, rate = read_audio(demo.MIXTURE)
    (target,), _ = read_audio(demo.TARGET)
    paths = [args.output / name for name in _NAMES]
    _check_free(paths, mixture[0])
    print(
        f"{len(mixture)} microphones in a simulated room hear {len(target) / rate:.0f} s of a "
        "talker, a fan and a quieter voice.",
        flush=True,
    )

    from torchive.demo.picture import draw
    from torchive.pipeline import enhance, extract

    before = mixture[0]
    after = extract(mixture, rate, blind=True) if args.blind else enhance(mixture, rate)
    old, new = _si_sdr(before, target), _si_sdr(after, target)
    write_audio(paths[0], before, rate)
    write_audio(paths[1], after, rate)
    panels = {
        f"Before: the first microphone, SI-SDR {old:.1f} dB": before,
        f"After: {'extracted' if args.blind else 'enhanced'}, SI-SDR {new:.1f} dB": after,
        "The talker alone, with the room's reverberation": target,
    }
    draw(paths[2], panels, rate)
    method = "no pilot network, extract --blind" if args.blind else "the shipped model, enhance"
    item = ReportItem(
        "demo",
        mixture=[demo.MIXTURE],
        output=paths[1],
        target=demo.TARGET,
        scores={"si_sdr": new, "si_sdr_gain": new - old, "lost": lost(after, target, before, rate)},
        provenance=f"torchive {__version__}, {method}",
    )
    write_report(paths[3], [item])

    print(f"Before:  {paths[0]}  (SI-SDR {old:.1f} dB)")
    print(f"After:   {paths[1]}  (SI-SDR {new:.1f} dB)")
    print(f"Picture: {paths[2]}")
    print(f"Report:  {paths[3]}")
    how = "blind" if args.blind else "though the reverberation that went counts as an error"
    print(f"Gain: {new - old:.1f} dB, {how}")
    return 0


def _si_sdr(estimate: np.ndarray, target: np.ndarray) -> float:
    """Return SI-SDR (Le Roux et al., 2019) without torchmetrics, which a plain install lacks."""
    target = target.astype(np.float64)
    wanted = target * (estimate @ target) / (target @ target)
    return float(10 * np.log10(np.square(wanted).sum() / np.square(estimate - wanted).sum()))


def _check_free(paths: list[Path], before: np.ndarray) -> None:
    """Refuse to replace files, unless ``before.wav`` shows that they are an earlier demo's."""
    with suppress(InputError):
        if np.array_equal(read_audio(paths[0])[0][0], before):
            # An earlier version of the demo wrote no page, so one here may be the user's.
            paths = [page for page in paths[3:] if page.is_file() and not is_report(page)]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists and is not the demo's. Choose another folder with -o.")
