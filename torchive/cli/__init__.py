"""The ``torchive`` command.

Each subcommand is a module here with ``add_arguments(parser)`` and ``run(args) -> int``. Only
the chosen one is imported, and it imports torch inside ``run``, so that help appears at once.
"""

import argparse
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

__all__ = ["main"]

_COMMANDS = {
    "enhance": "pull out one talker with the best sound: extract, dereverberate and denoise",
    "extract": "pull one talker out of recordings, folders or manifests, with a linear filter",
    "live": "enhance a stream as it arrives, 32 ms late, and cancel a loudspeaker's echo",
    "inspect": "check the microphones and the clocks of recordings",
    "evaluate": "score extracted files against their targets",
    "train": "train or fine-tune a pilot network, a post-filter or the live network",
    "demo": "enhance the talker of a bundled recording, and show the gain",
    "export": "write a model as an ONNX graph, which runs without Python",
}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Any file name can be printed.
    try:
        return _dispatch(arguments)
    except KeyboardInterrupt as stop:
        print("torchive: stopped", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:  # The next program of a pipe has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit.
        return 141
    except (ValueError, OSError, ImportError) as error:
        print(f"torchive: error: {error}", file=sys.stderr)
        return 1


def _dispatch(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in _COMMANDS:
        parser = _main_parser()
        if parser.parse_args(arguments).version:
            print(import_module("torchive.cli.version").describe())
            return 0
        parser.print_help(sys.stderr)
        return 2

    name, *rest = arguments
    if name == "train":
        return import_module("torchive.training.cli").main(rest) or 0

    command = import_module(f"torchive.cli.{name}")
    parser = argparse.ArgumentParser(
        prog=f"torchive {name}", description=f"{_COMMANDS[name].capitalize()}.", allow_abbrev=False
    )
    command.add_arguments(parser)
    args = parser.parse_intermixed_args(_attach_negative_values(rest))
    with _plain_warnings(), _unwind_on_sigterm():
        return command.run(args)


def _main_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchive",
        description="Pull one talker out of a multichannel recording.",
        epilog="`torchive COMMAND --help` lists the options of a command.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="store_true", help="show the version and which CPU path is in use"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _attach_negative_values(arguments: list[str]) -> list[str]:
    """Write ``--direction -30,10`` with an ``=``, or argparse takes the angles for a flag."""
    attached: list[str] = []
    for argument in arguments:
        if attached[-1:] == ["--direction"] and re.match(r"-[\d.]", argument):
            attached[-1] += f"={argument}"
        else:
            attached.append(argument)
    return attached


@contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *where: object, **more: object) -> None:
        print(f"torchive: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def _unwind_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
