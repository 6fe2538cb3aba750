"""Splitting a v6 or v7 MAT-file into checked variables.

SciPy decodes these files but trusts them: it allocates whatever size a header states, a wrong type
code can crash the interpreter, and one variable that it cannot read loses all the others. So we walk
the tags first, in the order SciPy will, and hand it one sound variable at a time.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from ilq._files.values import Budget

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_ARRAY_OVERHEAD = 128  # bytes that Python spends on an array, however small
_MAX_DEPTH = 60  # of cells and structs, which SciPy and we follow by recursion
_MAX_AXES = 32  # the most that SciPy reads
_PEEK = 4096  # compressed bytes that suffice to unpack a variable's first tag
_SLACK = 2**16  # bytes by which Octave may understate the size of an object


@dataclass
class Variable:
    """One variable: an uncompressed file of it alone, and the classes of objects that SciPy cannot open."""

    name: str = ""
    alone: bytes = b""
    classes: set[str] = field(default_factory=set)
    is_object: bool = False
    sound: bool = True


class _Malformed(Exception):
    pass


class _Walk:
    """A pass over one variable's tags that charges the budget for every array it declares."""

    def __init__(self, data: memoryview, order: str, budget: Budget) -> None:
        self.data, self.order, self.budget = data, order, budget
        self.at = 0
        self.variable = Variable()

    def take(self, size: int) -> memoryview:
        if self.at + size > len(self.data):
            raise _Malformed("a variable ends early")
        self.at += size
        return self.data[self.at - size : self.at]

    def element(self) -> memoryview:
        tag = self.take(8)
        kind, size = struct.unpack(self.order + "II", tag)
        packed = kind >> 16  # up to four bytes of data share the tag
        if kind & 0xFFFF not in _DATA_TYPES or packed > 4:
            raise _Malformed("a variable has an unknown data type")
        if packed:
            return tag[4 : 4 + packed]
        content = self.take(size)
        self.at += -size % 8
        return content

    def integers(self) -> tuple[int, ...]:
        content = self.element()
        if not 4 <= len(content) <= 4 * _MAX_AXES or len(content) % 4:
            raise _Malformed("a variable has no valid size")
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def text(self) -> str:
        return bytes(self.element()).decode("latin-1")

    def matrix(self, depth: int = 0) -> None:
        kind, size = struct.unpack(self.order + "II", self.take(8))
        if kind != _MATRIX or depth > _MAX_DEPTH or not (size or depth):
            raise _Malformed("a variable is not an array")
        self.budget.spend(_ARRAY_OVERHEAD)
        if not size:
            return
        flags = struct.unpack(self.order + "4I", self.take(16))[2]
        family = flags & 0xFF
        count = 1 if family == _OPAQUE else math.prod(self.integers())
        name = self.text()
        if not depth:
            self.variable.name = name
            self.variable.is_object = family in (_FUNCTION, _OPAQUE)
        if family == _OPAQUE:
            self.element()
            self.variable.classes.add(self.text())
        elif family == _OBJECT:
            self.element()
        if family in (_STRUCT, _OBJECT):
            width = max(self.integers()[0], 1)
            self.budget.spend(_ARRAY_OVERHEAD * count)
            count *= len(self.element()) // width
        if family in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            for _ in range(1 if family == _FUNCTION else count):
                self.matrix(depth + 1)
        elif _CHAR <= family <= 15:
            parts = 2 if flags & _COMPLEX and family != _CHAR else 1
            sizes = [len(self.element()) for _ in range(parts + 2 * (family == _SPARSE))]
            if family != _SPARSE:  # the stored bytes are paid for; small integers grow into doubles
                self.budget.spend(max(8 * parts * count - sum(sizes), 0))
        else:
            raise _Malformed("a variable has an unknown class")


def _extents(file: BinaryIO, order: str, length: int, budget: Budget) -> None:
    """Charge for the unpacked size of each compressed variable, reading only its first bytes."""
    at = _HEADER
    while at + 8 <= length:
        file.seek(at)
        kind, size = struct.unpack(order + "II", file.read(8))
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(min(size, _PEEK)), 8)
            budget.spend(max(struct.unpack(order + "II", tag)[1] - size, 0))
        elif kind != _MATRIX:
            return
        at += 8 + size


def variables(file: BinaryIO, length: int, budget: Budget) -> Iterator[Variable]:
    """The variables of an open MAT-file of ``length`` bytes. Raises ValueError if it is damaged."""
    header = file.read(_HEADER)
    order = "<" if header[126:] == b"IM" else ">"
    budget.spend(length)
    _extents(file, order, length, budget)
    file.seek(_HEADER)
    rest = memoryview(file.read())
    starts = [struct.pack(order + "I", kind) for kind in (_MATRIX, _COMPRESSED)]
    while len(rest):
        if len(rest) < 8:
            raise ValueError("it ends inside a variable")
        kind, size = struct.unpack(order + "II", rest[:8])
        data = _inflate(rest[8 : 8 + size], order) if kind == _COMPRESSED else rest
        walk = _Walk(data, order, budget)
        try:
            walk.matrix()
        except _Malformed as error:
            # A checksum vouches for compressed bytes, so there the fault is this variable's alone.
            if kind != _COMPRESSED or not walk.variable.name:
                raise ValueError(str(error)) from None
            walk.variable.sound = False
        end = 8 + size
        # Octave misstates the size of an object, so trust the walk unless a variable follows the stated end.
        follows = end == len(rest) or rest[end : end + 4] in starts
        if kind != _COMPRESSED and not (follows and end >= walk.at):
            end = walk.at
        if any(data[walk.at : len(data) if kind == _COMPRESSED else end]):
            walk.variable.sound = False
        body = bytes(data[8 : walk.at]).ljust(walk.at - 8, b"\0")
        walk.variable.alone = header + struct.pack(order + "II", _MATRIX, len(body)) + body
        yield walk.variable
        rest = rest[end:]


def _inflate(packed: memoryview, order: str) -> memoryview:
    stated = struct.unpack(order + "II", zlib.decompressobj().decompress(packed[:_PEEK], 8))[1]
    stream = zlib.decompressobj()
    data = stream.decompress(packed, stated + _SLACK)
    if not stream.eof:
        raise ValueError("it ends inside a variable")
    return memoryview(data)
