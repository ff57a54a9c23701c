"""Copies of the user's values and functions, which later changes to the originals cannot reach."""

from __future__ import annotations

import copy
import sysconfig
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), "<frozen")
_MODULE_GLOBALS = ("__builtins__", "__name__", "__package__", "__file__")


def snapshot(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A deep copy. That of a function has its own copy of each global, closure and default that it reads.

    Modules, classes, library functions and what cannot be copied are shared.
    """
    copies = {} if copies is None else copies
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, str | int | float | type | ModuleType):
        return value
    if isinstance(value, FunctionType):
        return _function(value, copies) if _is_users(value) else value
    if type(value) is np.vectorize:
        function = snapshot(value.pyfunc, copies)
        return np.vectorize(function, value.otypes, excluded=value.excluded, signature=value.signature)
    if isinstance(value, staticmethod | classmethod):
        return type(value)(snapshot(value.__func__, copies))
    if isinstance(value, MethodType):
        return MethodType(snapshot(value.__func__, copies), snapshot(value.__self__, copies))
    if type(value) is partial:
        return partial(snapshot(value.func, copies), *snapshot(value.args, copies), **snapshot(value.keywords, copies))
    if type(value) in (tuple, list, dict):
        return _container(value, copies)
    with suppress(Exception):  # a lock, an open file and the like
        is_users_callable = callable(value) and _is_users(type(value).__call__)
        return _callable_instance(value, copies) if is_users_callable else copy.deepcopy(value)
    return value


def _container(value: Any, copies: dict[int, Any]) -> Any:
    """A list or a dict is made first and filled after, since it may hold itself."""
    if type(value) is tuple:
        return tuple(snapshot(item, copies) for item in value)
    if type(value) is list:
        items = copies[id(value)] = []
        items += (snapshot(item, copies) for item in value)
        return items
    entries = copies[id(value)] = {}
    entries.update((key, snapshot(item, copies)) for key, item in value.items())
    return entries


def _is_users(function: Any) -> bool:
    return isinstance(function, FunctionType) and not function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _callable_instance(instance: Any, copies: dict[int, Any]) -> Any:
    """The copy is of a subclass that has its own copy of the methods and of the class's attributes."""
    kind = type(instance)
    twin = copy.deepcopy(instance)
    if twin is instance:
        return instance
    copies[id(instance)] = twin
    for name, attribute in getattr(instance, "__dict__", {}).items():
        if callable(attribute):  # a deep copy shares functions
            object.__setattr__(twin, name, snapshot(attribute, copies))
    members = {name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()}
    copied = {
        name: snapshot(member, copies)
        for name, member in members.items()
        if name == "__call__" or not (name.startswith(("__", "_abc_")) or isinstance(member, MemberDescriptorType))
    }
    with suppress(Exception):  # a class that allows no subclass
        object.__setattr__(twin, "__class__", type(kind.__name__, (kind,), copied | {"__slots__": ()}))
    return twin


def _function(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    """The copy is made first and filled after, since a function may refer to itself."""
    names = {name: function.__globals__[name] for name in _MODULE_GLOBALS if name in function.__globals__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = copies[id(function)] = FunctionType(function.__code__, names, function.__name__, None, cells)
    for name in _names_in(function.__code__) & function.__globals__.keys():
        names[name] = snapshot(function.__globals__[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            cell.cell_contents = snapshot(original.cell_contents, copies)
    twin.__defaults__ = snapshot(function.__defaults__, copies)
    twin.__kwdefaults__ = snapshot(function.__kwdefaults__, copies)
    for name, attribute in vars(function).items():
        setattr(twin, name, snapshot(attribute, copies))
    return twin


def _names_in(code: CodeType) -> set[str]:
    """With those of the functions and comprehensions inside it."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
