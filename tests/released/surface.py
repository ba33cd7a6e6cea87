"""Describe the public surface as plain data, and say where one description breaks another."""

import contextlib
import inspect
import io
import re
from importlib import import_module

from torchive.cli import main

_PROTOCOLS = ("__call__", "__enter__", "__exit__")
_POSITIONAL = ("positional_only", "positional_or_keyword")


def resolve(path):
    module, name = path.rsplit(".", 1)
    return getattr(import_module(module), name)


def arguments(function):
    """Return ``"name kind required"`` or ``"name kind optional"`` for each argument."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        kind = parameter.kind.name.lower()
        required = parameter.default is parameter.empty and not kind.startswith("var_")
        found.append(f"{name} {kind} {'required' if required else 'optional'}")
    return found


def members(kind):
    """Return the public methods and properties that torchive itself gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchive")]
    theirs = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    names = {name for base in ours for name in vars(base)} - (theirs - {"forward"})
    return sorted(name for name in names if not name.startswith("_") or name in _PROTOCOLS)


def describe(thing, names=None):
    """Describe a function, a constant, or a class with the members in ``names``."""
    if inspect.isroutine(thing):
        return {"arguments": arguments(thing)}
    if not inspect.isclass(thing) or issubclass(thing, BaseException):
        return {}
    described = {"arguments": arguments(thing), "members": {}}
    if issubclass(thing, tuple):
        described["fields"] = list(thing._fields)
    for name in members(thing) if names is None else names:
        if hasattr(thing, name):
            member = getattr(thing, name)
            is_method = callable(member) and not inspect.isclass(member)
            described["members"][name] = {"arguments": arguments(member)} if is_method else {}
    return described


def breaks(old, new):
    """Yield what a program that was written for ``old`` could trip over in ``new``."""
    if old.get("fields") != new.get("fields"):  # even one more field breaks unpacking
        yield f"the fields were {old.get('fields')}, and are {new.get('fields')}"
    if "arguments" in old:
        yield from _argument_breaks(old["arguments"], new.get("arguments", []))
    for name, member in old.get("members", {}).items():
        if name in new.get("members", {}):
            yield from (f"{name}: {why}" for why in breaks(member, new["members"][name]))
        else:
            yield f"{name} is gone"


def _argument_breaks(old, new):
    old, new = ({a.split()[0]: a.split()[1:] for a in listed} for listed in (old, new))
    if [name for name in new if name in old] != list(old):
        yield f"the arguments were {list(old)}, and are {list(new)}"
        return
    for place, (name, (kind, need)) in enumerate(old.items()):
        if new[name][0] != kind:
            yield f"{name} was {kind}, and is {new[name][0]}"
        elif kind in _POSITIONAL and list(new)[place] != name:
            yield f"{name} has moved"
        elif (need, new[name][1]) == ("optional", "required"):
            yield f"{name} has become required"
    for name, (_, need) in new.items():
        if name not in old and need == "required":
            yield f"{name} is new and required"


def flags(command):
    """Return the flags that a command's help lists, less those of Lightning's trainer."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command.split()[1:], "--help"])
    entries = re.findall(r"^  (-\S.*?)(?:  |$)", text.getvalue(), re.MULTILINE)
    found = {flag for entry in entries for flag in re.findall(r"(?:^|, )(--?\w[\w.+-]*)", entry)}
    return sorted(flag for flag in found if not flag.startswith("--trainer."))
