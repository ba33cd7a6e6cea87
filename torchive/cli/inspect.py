"""``torchive inspect``."""

import argparse
import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchive.batch.inputs import merged_files
from torchive.batch.task import explain
from torchive.cli.extract import _number_or
from torchive.io.names import printable
from torchive.io.reading import open_devices

FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Nothing is written. The exit status is 1 only if a file cannot be read."
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="an audio or video file")
    add("--merge", action="store_true", help="the files are the microphones of one recording")
    add("--track", type=_number_or("all"), metavar="N|all", help="use this sound track of a film")
    add("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    from torchive.pipeline.inspection import inspect

    recordings = []
    for paths in [merged_files(args.files)] if args.merge else [[path] for path in args.files]:
        found: dict[str, Any] = {"files": list(map(str, paths))}
        try:
            with ExitStack() as stack:
                found |= inspect(
                    [
                        stack.enter_context(reader)
                        for reader in open_devices(paths, None, args.track)
                    ]
                )
        except (ValueError, OSError) as error:
            found["error"] = explain(error)
            print(printable(f"torchive: error: {found['error']}"), file=sys.stderr)
        recordings.append(found)
        if not args.json and "error" not in found:
            print(*map(printable, _lines(found)), sep="\n", flush=True)
    if args.json:
        print(json.dumps({"format_version": FORMAT_VERSION, "recordings": recordings}, indent=2))
    return int(any("error" in found for found in recordings))


def _lines(found: dict[str, Any]) -> list[str]:
    lines = [
        f"{' + '.join(found['files'])}: {found['seconds']:.1f} s at {found['sample_rate']} Hz",
        f"  {'channel':>7} {'level':>9} {'peak':>9} {'clipped':>8}  verdict",
    ]
    for row in found["channels"]:
        level, peak = (
            "silent" if row[k] is None else f"{row[k]} dB" for k in ("level_db", "peak_db")
        )
        lines.append(
            f"  {row['channel']:7} {level:>9} {peak:>9} {row['clipped']:8.2%}  {row['verdict']}"
        )
    if len(found["channels"]) > 1:
        clocks = (
            "share one clock" if found["one_clock"] else f"are on {len(found['clocks'])} clocks"
        )
        lines.append(f"  the channels {clocks}")
    said = [finding["message"] for finding in found["findings"]] + found["remarks"]
    return lines + [f"  {line}" for line in said]
