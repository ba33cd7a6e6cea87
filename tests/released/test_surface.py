"""Programs, commands and configs that were written for a release keep working."""

import json
import os
import pickle
import sys
from collections import namedtuple
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

import torchive
from tests.released.surface import breaks, describe, flags, resolve

SURFACES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/surface.json"))
}
# What each module at the top of the package held in 0.2.0. Configs and pickles name these paths.
OLD_MODULES = {
    "dereverberator": ["Dereverberator"],
    "frames": [],
    "mixture": [],
    "postfilter": ["PostFilter"],
    "saving": ["FORMAT_VERSION", "WEIGHTS", "load", "locate", "save"],
    "stft": ["STFT"],
    "waveform": ["WaveformExtractor"],
}


def released(part):
    return [(release, key) for release, surface in SURFACES.items() for key in surface[part]]


@pytest.mark.parametrize(("release", "path"), released("names"))
def test_a_name_is_where_it_was_and_takes_what_it_took(release, path):
    module, name = path.rsplit(".", 1)
    assert name in import_module(module).__all__
    old = SURFACES[release]["names"][path]
    assert list(breaks(old, describe(resolve(path), old.get("members")))) == []


@pytest.mark.parametrize(("release", "path"), released("class_paths"))
def test_a_class_path_names_a_class(release, path):
    assert isinstance(resolve(path), type)


@pytest.mark.parametrize("command", sorted({command for _, command in released("flags")}))
def test_a_command_has_its_flags(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with mock.patch.dict(os.environ):
        old = {flag for surface in SURFACES.values() for flag in surface["flags"].get(command, ())}
        assert old - set(flags(command)) == set()


@pytest.mark.parametrize("name", OLD_MODULES)
def test_a_module_that_moved_is_found_at_its_old_path(name):
    module = import_module(f"torchive.{name}")
    assert module is import_module(module.__name__)  # It is not a copy with classes of its own.
    assert getattr(torchive, name) is module
    for member in OLD_MODULES[name]:
        pickled = f"ctorchive.{name}\n{member}\n.".encode()
        assert pickle.loads(pickled) is getattr(module, member)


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
    old = SURFACES["0.1.0"]["names"]["torchive.io.Labels"]
    bare = type("Labels", (), {"__init__": lambda self, path, spans: None})
    assert list(breaks(old, describe(bare, old["members"]))) == ["select is gone"]
    pair, triple = namedtuple("T", "a b"), namedtuple("T", "a b c", defaults=[0])
    assert any(breaks(describe(pair), describe(triple)))
