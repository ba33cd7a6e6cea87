"""``torchive evaluate``."""

import argparse
import sys
from pathlib import Path

from torchive.evaluation import Comparison, Evaluation, compare, evaluate
from torchive.evaluation.recognition import DEFAULT_RECOGNISER
from torchive.evaluation.results import check_fields
from torchive.evaluation.tables import check_suffix, is_scores_file
from torchive.io import InputError, read_manifest
from torchive.io.atomic import check_free
from torchive.io.names import printable
from torchive.io.report import check_report

_PROBLEMS_LISTED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 only if every row of the manifest is scored."
    add = parser.add_argument
    add(
        "manifest",
        metavar="MANIFEST",
        help="JSON Lines or CSV, with id, mixture, and target or text",
    )
    add(
        "folders",
        metavar="FOLDER",
        nargs="+",
        help="the outputs of a system, as <id>.wav. Later ones are compared with the first.",
    )
    add(
        "--group-by",
        metavar="FIELD[,FIELD]",
        action="extend",
        type=_names,
        default=[],
        help="print a row for each value of these fields of the manifest",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help="write every file's scores as .csv or .json; can be repeated",
    )
    add("--report", metavar="FILE.html", help="write a page with players and spectrograms")
    add(
        "--metrics",
        metavar="LIST",
        type=_names,
        help="any of si-sdr,stoi,pesq,lost,wer (default: all but wer, and PESQ only if installed)",
    )
    add(
        "--recogniser",
        metavar="MODEL",
        help=f"for wer: a name on the model hub, or a folder (default: {DEFAULT_RECOGNISER})",
    )
    add(
        "--reference-channel",
        metavar="N",
        type=int,
        help="measure gains from this channel (default: the one the extraction used, or 0)",
    )
    add("--overwrite", action="store_true", help="replace files that torchive did not write")


def run(args: argparse.Namespace) -> int:
    if args.group_by:
        check_fields(read_manifest(args.manifest), args.group_by)
    manifest = Path(args.manifest)
    for path in filter(None, [*args.output, args.report]):
        if Path(path).exists() and manifest.exists() and manifest.samefile(path):
            raise InputError(f"{path} is the manifest. Choose another name for the scores.")
    for path in args.output:
        check_suffix(path)
        check_free(Path(path), is_scores_file, overwrite=args.overwrite)
    if args.report:
        check_report(args.report, overwrite=args.overwrite)

    options = {name: getattr(args, name) for name in ("metrics", "reference_channel", "recogniser")}
    result: Evaluation | Comparison
    if len(args.folders) == 1:
        result = evaluate(args.manifest, args.folders[0], progress=True, **options)
        files = [(file.entry.id, file) for file in result.files]
    else:
        result = compare(args.manifest, args.folders, progress=True, **options)
        systems = result.systems.items()
        files = [(f"{name}: {f.entry.id}", f) for name, system in systems for f in system.files]
    unscored = [f"{f.state}: {name}: {f.error}" for name, f in files if f.state != "scored"]
    problems = unscored + [f"warning: {name}: {note}" for name, f in files for note in f.warnings]
    if len(problems) > _PROBLEMS_LISTED:
        more = len(problems) - _PROBLEMS_LISTED
        problems[_PROBLEMS_LISTED:] = [f"and {more} more, which -o and --report list"]
    for problem in problems:
        print(printable(problem), file=sys.stderr)

    print(result.table(args.group_by))
    if unscored:
        print(f"The means cover only {len(files) - len(unscored)} of {len(files)} files.")
        if len(args.folders) > 1:
            print("A difference covers the rows that both systems have a score for.")
    for path in args.output:
        result.write(path, group_by=args.group_by)
        print(f"Wrote {path}")
    if args.report:
        result.write_report(args.report, group_by=args.group_by)
        print(f"Report: {args.report}")
    return int(bool(unscored))


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
