"""``torchive enhance``: ``extract``, with dereverberation and denoising turned on."""

import argparse

from torchive.cli import extract
from torchive.cli.extract import run  # noqa: F401


def add_arguments(parser: argparse.ArgumentParser) -> None:
    extract.add_arguments(parser, enhancing=True)
