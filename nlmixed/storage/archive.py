"""The saved file: a zip of one JSON document and its arrays, with the model's arguments and any kind of content."""

from __future__ import annotations

import contextlib
import errno
import json
import math
import os
import secrets
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from nlmixed._version import __version__
from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import FileError, ModelError, UnsupportedError
from nlmixed.storage.encoding import Decoder, Encoder
from nlmixed.storage.recipe import has_same_rows, model_arguments, rebuilt, user_code
from nlmixed.storage.validity import checked

FORMAT = "nlmixed"
VERSION = 2
_DOCUMENT = "content.json"
_ARRAY = "arrays/{:d}.npy"
_IN_MEMORY = 2**26  # bytes of a file under way, past which it goes to the disk
_LARGE_ARRAY = 2**30  # bytes: safely under the 2 GB from which a member needs zip's 64-bit sizes
_NAME_BYTES = 8  # random ones in the name of a file under way

File = str | os.PathLike[str] | IO[bytes]


class Saved(NamedTuple):
    version: int
    kind: str
    arguments: dict[str, Any]  # the model's
    content: Any


def write(
    path: File, kind: str, model: CompiledModel, content: Any, restore: Callable[[CompiledModel, Any], object]
) -> None:
    """`content` is any nest of dicts, lists, numbers, text, arrays and pandas objects, which `restore` must accept."""
    encode = Encoder()
    document = {"format": FORMAT, "version": VERSION, "written_by": f"nlmixed {__version__}", "kind": kind}
    document |= {"model": encode(model_arguments(model)), "content": encode(content)}
    with _replacing(path) as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
            for number, array in enumerate(encode.arrays):
                with archive.open(_ARRAY.format(number), "w", force_zip64=array.nbytes > _LARGE_ARRAY) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
        _verify(file, model, restore)


def _verify(file: IO[bytes], model: CompiledModel, restore: Callable[[CompiledModel, Any], object]) -> None:
    """Does what `load` will."""
    try:
        with reporting_damage("What was written"):
            saved = read(file)
            again = rebuilt(saved.arguments, user_code(model), model.spec.as_version_1)
            restore(again, saved.content)
        if not has_same_rows(again, model):
            raise ModelError("The data, read back, give other rows or groups.")
    except ModelError as error:
        raise UnsupportedError(
            "Nothing was saved, since the file could not be loaded again. Give the columns and the constants in "
            f"`env` plain types, such as numbers, text and lists of those. Loading ended with: {error}"
        ) from error


@contextlib.contextmanager
def _replacing(path: File) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path`, or is copied into it, only once it is whole."""
    if not isinstance(path, str | os.PathLike):
        destination = _require_file(path, "write")
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spooled:
            yield spooled
            spooled.seek(0)
            shutil.copyfileobj(spooled, destination)
        return
    target = os.path.realpath(os.path.expanduser(path))
    if os.path.exists(os.path.expanduser(path)) and not (os.path.isfile(target) or os.path.isdir(target)):
        raise ModelError(f"{os.fspath(path)!r} is not an ordinary file. To write to it, pass open(path, 'wb').")
    if os.path.isfile(target) and not os.access(target, os.W_OK):  # a rename would not notice
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    partial = os.path.join(os.path.dirname(target), f".nlmixed-{secrets.token_hex(_NAME_BYTES)}.part")
    try:
        with open(partial, "x+b") as file:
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


def read(path: File) -> Saved:
    with contextlib.ExitStack() as stack:
        if isinstance(path, str | os.PathLike):
            name = repr(os.fspath(path))
            file: IO[bytes] = stack.enter_context(open(os.path.expanduser(path), "rb"))
        else:
            name = "The file"
            file = _require_file(path, "read")
        with reporting_damage(name), zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise KeyError("format")
            if document["version"] > VERSION:
                raise FileError(
                    f"{name} has version {document['version']} of the format, and nlmixed {__version__} reads up to "
                    f"version {VERSION}. Upgrade nlmixed."
                )

            n_bytes = sum(member.file_size for member in archive.infolist())  # a row takes a byte or more
            decode = Decoder(lambda number: _read_array(archive, number), longest_range=n_bytes)
            content = checked(document["kind"], decode(document["content"]))
            return Saved(document["version"], document["kind"], decode(document["model"]), content)


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    """NumPy would take the memory that the header asks for, before it finds that the values are not there."""
    entry = archive.getinfo(_ARRAY.format(number))
    with archive.open(entry) as member:
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
            raise ValueError(f"{entry.filename} is too short for its shape {shape}")
    with archive.open(entry) as member:
        values = np.lib.format.read_array(member, allow_pickle=False)
        member.read(1)  # the checksum is tested at the end of a member
    return values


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
