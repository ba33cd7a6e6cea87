"""Programs, commands and configs that were written for a release keep working."""

import json
import os
import sys
from collections import namedtuple
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

from tests.released.surface import breaks, describe, flags, resolve

SURFACE = json.loads((Path(__file__).parent / "0.1.0" / "surface.json").read_text())


@pytest.mark.parametrize("path", SURFACE["names"])
def test_a_name_is_where_it_was_and_takes_what_it_took(path):
    module, name = path.rsplit(".", 1)
    assert name in import_module(module).__all__
    old = SURFACE["names"][path]
    assert list(breaks(old, describe(resolve(path), old.get("members")))) == []


@pytest.mark.parametrize("path", SURFACE["class_paths"])
def test_a_class_path_names_a_class(path):
    assert isinstance(resolve(path), type)


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_a_command_has_its_flags(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with mock.patch.dict(os.environ):
        assert set(SURFACE["flags"][command]) - set(flags(command)) == set()


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=0, c=0, *, x=0, y=0, z=0: None, False),
        (lambda a=0, b=0, *, x=0, z=0, y=0: None, False),
        (lambda a, *, x=0, y=0: None, True),
        (lambda a, c=0, b=0, *, x=0, y=0: None, True),
        (lambda a, b=0, *, y=0, x=0: None, True),
        (lambda a, *, b=0, x=0, y=0: None, True),
        (lambda a, b, *, x=0, y=0: None, True),
        (lambda a, b=0, *, x=0, y=0, z: None, True),
    ],
)
def test_only_optional_additions_pass_for_the_same_function(later, broken):
    old = describe(lambda a, b=0, *, x=0, y=0: None)
    assert any(breaks(old, describe(later))) == broken


def test_a_lost_method_and_a_longer_tuple_are_noticed():
    old = SURFACE["names"]["torchive.io.Labels"]
    bare = type("Labels", (), {"__init__": lambda self, path, spans: None})
    assert list(breaks(old, describe(bare, old["members"]))) == ["select is gone"]
    pair, triple = namedtuple("T", "a b"), namedtuple("T", "a b c", defaults=[0])
    assert any(breaks(describe(pair), describe(triple)))
