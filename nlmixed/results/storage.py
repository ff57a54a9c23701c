"""The saved file: a zip of one JSON document and its arrays, with the model's arguments and any kind of content."""

from __future__ import annotations

import contextlib
import json
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from nlmixed._version import __version__
from nlmixed.errors import DataWarning, FileError, ModelError, UnsupportedError, listing, warn
from nlmixed.formula.syntax import Syntax
from nlmixed.results.encoding import Decoder, Encoder
from nlmixed.structures.family import from_statsmodels
from nlmixed.structures.text import Structure

FORMAT, VERSION = "nlmixed", 1
_DOCUMENT, _ARRAY = "content.json", "arrays/{:d}.npy"

File = str | os.PathLike[str] | IO[bytes]


def write(path: File, kind: str, model: Any, content: Any) -> None:
    """`content` is any nest of dicts, lists, numbers, text, arrays and pandas objects."""
    encode = Encoder()
    document = {"format": FORMAT, "version": VERSION, "written_by": f"nlmixed {__version__}", "kind": kind}
    document |= {"model": encode(_arguments(model)), "content": encode(content)}
    with _replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for number, array in enumerate(encode.arrays):
            with archive.open(_ARRAY.format(number), "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: File) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    if not isinstance(path, str | os.PathLike):
        yield _require_file(path, "write")
        return
    target = os.path.realpath(os.path.expanduser(path))
    partial = os.path.join(os.path.dirname(target), f".nlmixed-{secrets.token_hex(8)}.part")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if os.path.isfile(target):
            os.chmod(partial, os.stat(target).st_mode)
        os.replace(partial, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) if error.filename else error from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


def _require_file(file: Any, verb: str) -> IO[bytes]:
    if not hasattr(file, verb) or hasattr(file, "encoding"):
        raise ModelError(f"Give a path, or a file that is open to {verb} bytes, not {type(file).__name__}.")
    return file


def read(path: File) -> tuple[str, dict[str, Any], Any]:
    """The kind, the model's arguments and the content."""
    with contextlib.ExitStack() as stack:
        if isinstance(path, str | os.PathLike):
            name, file = repr(os.fspath(path)), stack.enter_context(open(os.path.expanduser(path), "rb"))
        else:
            name, file = "The file", _require_file(path, "read")  # type: ignore[assignment]
        with reporting_damage(name), zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise KeyError("format")
            if document["version"] > VERSION:
                raise FileError(
                    f"{name} has version {document['version']} of the format, and nlmixed {__version__} reads up to "
                    f"version {VERSION}. Upgrade nlmixed."
                )

            def array(number: int) -> np.ndarray:
                with archive.open(_ARRAY.format(number)) as member:
                    values = np.lib.format.read_array(member, allow_pickle=False)
                    member.read(1)  # the checksum is tested at the end of a member
                return values

            decode = Decoder(array)
            return document["kind"], decode(document["model"]), decode(document["content"])


@contextlib.contextmanager
def reporting_damage(name: str = "The file") -> Iterator[None]:
    unreadable = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError
    try:
        yield
    except ModelError:
        raise
    except (*unreadable, LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise FileError(
            f"{name} is cut off or damaged, or was not written by nlmixed's save ({type(error).__name__}: {error}). "
            "Copy or save it again."
        ) from error


def _arguments(model: Any) -> dict[str, Any]:
    """What builds the model again, as data. The user's functions and classes are only named."""
    recipe = model._recipe()
    options, needs = dict(recipe["options"]), set[str]()
    env = options.pop("env", {})
    formula, options = _as_data(recipe["formula"], needs), _as_data(options, needs)
    text = "\n".join(_texts([formula, options]))
    constants = {}
    for name, value in env.items():
        if isinstance(value, type) and issubclass(value, Structure):
            needs |= {name} if _mentions(text, name) or _mentions(text, value._name()) else set()
        elif callable(value):
            needs |= {name} if _mentions(text, name, r"`?\s*\(") else set()
        elif _mentions(text, name) and _can_encode(value):
            constants[name] = value
    return {
        "kind": recipe["kind"],
        "formula": formula,
        "options": options | ({"env": constants} if constants else {}),
        "needs": sorted(needs),
        "data": _storable(recipe["data"], text),
    }


def _as_data(value: Any, needs: set[str]) -> Any:
    """With each structure in nlme's spelling. The names of the user's own are added to `needs`."""
    if isinstance(value, Mapping):
        return {key: _as_data(item, needs) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_data(item, needs) for item in value]
    if getattr(value, "__module__", "").startswith("statsmodels.genmod.families"):
        value = from_statsmodels(value() if isinstance(value, type) else value)
    value = value() if isinstance(value, type) and issubclass(value, Structure) else value
    if isinstance(value, Structure):
        _as_data(list(vars(value).values()), needs)
        needs |= set() if type(value).__module__.startswith("nlmixed.") else {type(value).__name__}
    return str(value) if isinstance(value, Structure | Syntax) else value


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts(item)


def _mentions(text: str, name: str, following: str = r"(?![\w.])") -> bool:
    return re.search(r"(?<![\w.])" + re.escape(name) + following, text) is not None


def _can_encode(value: Any) -> bool:
    try:
        Encoder()(value)
    except UnsupportedError:
        return False
    return True


def _storable(frame: pd.DataFrame, text: str) -> pd.DataFrame:
    """Without the columns of arbitrary objects, so long as the model does not use them."""
    is_kept = np.array([dtype.kind != "O" or _can_encode(frame.iloc[:, k]) for k, dtype in enumerate(frame.dtypes)])
    if is_kept.all():
        return frame
    left_out = frame.columns[~is_kept].tolist()
    if used := [name for name in left_out if _mentions(text, str(name))]:
        raise UnsupportedError(f"The column {listing(used)} holds objects that cannot be saved. Use .astype(str).")
    warn(f"The column {listing(left_out)} holds objects that cannot be saved, and is left out.", DataWarning)
    return frame.loc[:, is_kept]
