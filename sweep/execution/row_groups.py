"""Parquet that one process encodes, and another joins into a file without decoding it.

A Parquet file is its row groups, then a footer that says where they lie. To move a row group, only
those offsets must change. Arrow has no call for that, so the footer is read here. It is a
`FileMetaData` of parquet.thrift (Apache Parquet), in Thrift's compact protocol.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sweep.store.digests import Checksum
from sweep.store.parquet import ParquetOutput

_MAGIC = b"PAR1"
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_NUM_ROWS, _ROW_GROUPS = 3, 4
_OFFSETS = {(5,), (1, 2), (1, 3, 9), (1, 3, 10), (1, 3, 11), (1, 3, 14)}
"""The fields within a `RowGroup` that hold a place in the file, each as a path of field ids."""
_ORDINAL = (7,)
"""A row group's number. It is optional and the last field, so it is left out."""


@dataclass(frozen=True)
class RowGroups:
    """Encoded rows, with their entries for a footer."""

    pages: bytes
    count: int
    checksum: Checksum
    fragments: list[bytes]
    offsets: list[int]
    """The entries are the fragments, with one of these between each two."""
    head: bytes
    tail: bytes
    """The footer's fields before and after the rows."""
    arrow: str
    """The version that wrote them. Another may order its statistics differently."""

    def entries(self, shift: int) -> bytes:
        pieces = [b""] * (2 * len(self.fragments) - 1)
        pieces[::2] = self.fragments
        pieces[1::2] = [_varint(2 * (offset + shift)) for offset in self.offsets]
        return b"".join(pieces)

    def decoded(self) -> pa.Table:
        footer = _footer(self, self.checksum.rows, self.count, self.entries(0))
        return pq.ParquetFile(pa.BufferReader(_MAGIC + self.pages + footer)).read(use_threads=False)


def encode(table: pa.Table) -> RowGroups:
    """The table must have a row."""
    sink = pa.BufferOutputStream()
    with closing(ParquetOutput(sink, table.schema)) as output:
        output.write(table)
    content = sink.getvalue().to_pybytes()
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    footer = _FooterReader(content[start:-8])
    return RowGroups(
        pages=content[len(_MAGIC) : start],
        count=footer.count,
        checksum=output.checksum,
        fragments=footer.fragments,
        offsets=footer.offsets,
        head=footer.head,
        tail=footer.tail,
        arrow=pa.__version__,
    )


class JoinedFile:
    """A Parquet file that is being put together from row groups with the same columns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._first: RowGroups | None = None
        self.checksum, self.count, self.size = Checksum(), 0, 0
        self._entries: list[bytes] = []
        path.write_bytes(_MAGIC)

    def append(self, groups: RowGroups) -> None:
        if groups.arrow != pa.__version__:
            groups = encode(groups.decoded())
        self._first = self._first or groups
        assert groups.head == self._first.head, "the columns differ"
        self._write(groups.pages)
        self._entries.append(groups.entries(self.size))
        self.checksum += groups.checksum
        self.count, self.size = self.count + groups.count, self.size + len(groups.pages)

    def finish(self) -> None:
        assert self._first
        self._write(_footer(self._first, self.checksum.rows, self.count, b"".join(self._entries)))

    def _write(self, content: bytes) -> None:
        with self.path.open(
            "r+b"
        ) as file:  # "ab" would make a deleted file anew, without its start
            file.seek(0, 2)
            file.write(content)


def _footer(like: RowGroups, rows: int, count: int, entries: bytes) -> bytes:
    size = bytes([count << 4 | _STRUCT]) if count < 15 else bytes([0xF0 | _STRUCT]) + _varint(count)
    fields = bytes([0x10 | _I64]), _varint(2 * rows), bytes([0x10 | _LIST]), size, entries
    footer = b"".join([like.head, *fields, like.tail])
    return footer + len(footer).to_bytes(4, "little") + _MAGIC


def _varint(number: int) -> bytes:
    """Seven bits to a byte. A field's integer is doubled first, to make room for its sign."""
    digits = bytearray()
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    digits.append(number)
    return bytes(digits)


class _FooterReader:
    """Cuts a footer into the pieces that `RowGroups` holds."""

    def __init__(self, footer: bytes) -> None:
        self._bytes, self._at, self._cut = footer, 0, 0
        self.fragments, self.offsets = [b""], list[int]()
        for number, kind, start in self._fields():
            if number == _ROW_GROUPS:
                self.count, self._cut = self._list()[0], self._at
                for _ in range(self.count):
                    self._skip(_STRUCT, ())
                self._keep(self._at)
                self.tail = footer[self._at :]
                return
            if number == _NUM_ROWS:
                self.head = footer[:start]
            self._skip(kind)

    def _keep(self, end: int) -> None:
        """Keep what lies before `end`, and drop what has been read since."""
        self.fragments[-1] += self._bytes[self._cut : end]
        self._cut = self._at

    def _skip(self, kind: int, path: tuple[int, ...] | None = None) -> None:
        """Pass over a value. Within a row group, `path` leads to it."""
        if kind == _STRUCT:
            for number, inner, start in self._fields():
                place = None if path is None else (*path, number)
                self._skip(inner, place)
                if place == _ORDINAL:
                    self._keep(start)
        elif kind in (_I16, _I32, _I64):
            start, value = self._at, self._varint() // 2
            if value and path in _OFFSETS:  # 0 stands for none
                self._keep(start)
                self.fragments.append(b"")
                self.offsets.append(value)
        elif kind in (_LIST, _SET):
            count, inner = self._list()
            for _ in range(count):
                self._skip(_BYTE if inner in (_TRUE, _FALSE) else inner, path)
        else:
            size = {_TRUE: 0, _FALSE: 0, _BYTE: 1, _DOUBLE: 8, _BINARY: None}[kind]
            size = self._varint() if size is None else size
            self._at += size

    def _fields(self) -> Iterator[tuple[int, int, int]]:
        """The id, the type and the start of each field of a struct. The caller reads the value."""
        number = 0
        while header := self._byte():
            start = self._at - 1
            number = number + (header >> 4) if header >> 4 else self._varint() // 2
            yield number, header & 15, start

    def _list(self) -> tuple[int, int]:
        """A list's length, and the type of its entries."""
        header = self._byte()
        return self._varint() if header >> 4 == 15 else header >> 4, header & 15

    def _varint(self) -> int:
        number = shift = 0
        while (byte := self._byte()) > 127:
            number, shift = number | (byte & 127) << shift, shift + 7
        return number | byte << shift

    def _byte(self) -> int:
        self._at += 1
        return self._bytes[self._at - 1]
