"""Telling a file's format from its first bytes, and turning a reader's failure into a message."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ilq._errors import InputError
from ilq._files.csvfile import parse_csv
from ilq._files.jsonfile import arrays, parse_json
from ilq._files.layout import restore
from ilq._files.mat import read_mat4, read_mat5, read_mat73
from ilq._files.npz import read_npy, read_npz
from ilq._files.text import read_text
from ilq._files.values import Budget

_MAT = {b"\0\1IM": read_mat5, b"\1\0MI": read_mat5, b"\0\2IM": read_mat73, b"\2\0MI": read_mat73}
_SAVE_V7 = "Save it again with save -v7 FILE.mat."
_PICKLE = "it is a Python pickle, never opened because it can run code. Save it with ilq_save."
_REFUSED: dict[bytes | tuple[bytes, ...], str] = {
    (b"# Created by Octave", b"# name:"): f"it is in Octave's own text format. {_SAVE_V7}",
    b"Octave-1-": f"it is in Octave's own binary format. {_SAVE_V7}",
    b"\x89HDF": f"it is an HDF5 file but not a MAT-file. {_SAVE_V7}",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it; or in Octave use save -v7, without -z.",
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook. Export the sheet as CSV.",
    b"version https://git-lfs": "it is a Git LFS pointer. Fetch the file itself with git lfs pull.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): _PICKLE,
}
_QUOTED = 120  # characters of a library's error, which may go on to quote the file


def read_file(path: Path, budget: Budget, decimal: str | None) -> dict[str, Any]:
    """The variables in one file. A lone table or array takes the file's stem, as in MATLAB's load."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is not a regular file. Name a MAT, NPZ, JSON or CSV file.")
        with path.open("rb") as file:
            head = file.read(128)  # a MAT-file's header, which ends in its version and byte order
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # the libraries warn of variables that nobody needs
            reader = _binary_reader(head, path.suffix.lower())
            return restore(reader(path, budget)) if reader else _from_text(path, budget, decimal)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except Exception as error:  # the libraries beneath have no common error for a bad file
        damage = f"it is damaged or truncated ({str(error)[:_QUOTED] or type(error).__name__})"
        raise InputError(f"Cannot read {path}: {damage}. Copy or save it again.") from error


def _binary_reader(head: bytes, suffix: str) -> Callable[[Path, Budget], dict[str, Any]] | None:
    if not head:
        raise InputError("it is empty.")
    for start, message in _REFUSED.items():
        if head.startswith(start):
            raise InputError(message)
    if head[124:] in _MAT:
        return _MAT[head[124:]]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if suffix == ".mat" and 0 in head[:4]:  # v4 has no signature
        return read_mat4
    if suffix == ".mat":
        raise InputError(f"it has no whole MAT-file header; it is truncated, or is text. {_SAVE_V7}")
    if suffix in (".npz", ".npy"):
        raise InputError("it does not begin as NumPy's files do; it is truncated, or has the wrong suffix.")
    return None


def _from_text(path: Path, budget: Budget, decimal: str | None) -> dict[str, Any]:
    text = read_text(path, budget)
    if path.suffix.lower() != ".json" and not text.lstrip().startswith("{"):
        return {path.stem: parse_csv(text, decimal)}
    document = parse_json(text)
    if isinstance(document, list) and len(document) == 1 and isinstance(document[0], dict):
        document = document[0]
    return restore(document if isinstance(document, dict) else {path.stem: document}, arrays)
