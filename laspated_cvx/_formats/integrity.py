"""Finding damage in an HDF5 file where the library would loop for ever, crash or read zeros.

A saved file ends with a seal: a tag and the SHA-256 of all that comes before. HDF5 records where
its own content ends and ignores the rest, so other programs read the file as usual.
"""

import hashlib
import os
import re
import struct
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TAG = b"laspated-sha256:"
_SEAL_SIZE = len(_TAG) + hashlib.sha256().digest_size
_BLOCK = 2**22
_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_SMALLEST_HEAP = 4096
_FLETCHER_SIZE = 4
# A heap's header ends with its size. So does that of each object in it, after its number.
_HEADER = struct.Struct("<H6xQ")


def seal(content: bytes | memoryview) -> bytes:
    """Return what to write after the content of an HDF5 file."""
    return _TAG + hashlib.sha256(content).digest()


def check_hdf5(stream: BinaryIO) -> bool:
    """Tell whether this is an HDF5 file. Raise a ValueError if it is a damaged one."""
    size, head = stream.seek(0, os.SEEK_END), _read(stream, 0, 64)
    end = max(size - _SEAL_SIZE, 0)
    tail, is_hdf5 = _read(stream, end, _SEAL_SIZE), head.startswith(_SIGNATURE)
    if not is_hdf5 and not tail.startswith(_TAG):
        if size and not any(head):
            raise ValueError("it starts with zeros")
        return False
    if tail.startswith(_TAG) or _stated_end(head) == end:
        digest = hashlib.sha256()
        for start in range(0, end, _BLOCK):
            digest.update(_read(stream, start, min(_BLOCK, end - start)))
        if tail != _TAG + digest.digest():
            raise ValueError("its checksum does not match")
    else:
        # Format 1 has no seal, and a program that adds to a file drops it.
        for start in _heaps(stream, size):
            _check_heap(stream, start, size)
    return is_hdf5


def check_chunks(array: "h5py.Dataset") -> None:
    """Raise an error unless the index of an array's chunks, which has no checksum, finds them all.

    HDF5 takes a chunk that it does not find for zeros, and crashes on one of no bytes.
    """
    listed: list[h5py.h5d.StoreInfo] = []
    array.id.chunk_iter(listed.append)
    starts = (range(0, size, step) for size, step in zip(array.shape, array.chunks, strict=True))
    largest = array.file.id.get_filesize()
    if [chunk.chunk_offset for chunk in listed] != list(product(*starts)) or not all(
        _FLETCHER_SIZE < chunk.size < largest and not chunk.filter_mask for chunk in listed
    ):
        raise ValueError(f"the index of {array.name} is broken")
    for chunk in listed:
        array.id.read_direct_chunk(chunk.chunk_offset)  # a search can miss what a listing finds


def _read(stream: BinaryIO, start: int, size: int) -> bytes:
    stream.seek(start)
    return stream.read(size)


def _stated_end(head: bytes) -> int:
    """Return the end of the content, whose place in the superblock depends on its version."""
    place = {b"\0": 40, b"\1": 44}.get(head[8:9], 28)
    return int.from_bytes(head[place : place + 8], "little")


def _heaps(stream: BinaryIO, size: int) -> Iterator[int]:
    """Yield the start of each global heap, where HDF5 keeps text without a checksum."""
    for start in range(0, size, _BLOCK):
        block = _read(stream, start, _BLOCK + len(_HEAP_SIGNATURE) - 1)
        yield from (start + found.start() for found in re.finditer(_HEAP_SIGNATURE, block))


def _check_heap(stream: BinaryIO, start: int, file_size: int) -> None:
    """Walk a heap's objects as HDF5 does, which never gets past free space of size 0."""
    size = int.from_bytes(_read(stream, start + len(_HEAP_SIGNATURE), 8), "little")
    if not _SMALLEST_HEAP <= size <= file_size - start:
        return  # data that looks like a heap, or a heap that HDF5 refuses by itself
    heap, place = _read(stream, start, size), _HEADER.size
    while place + _HEADER.size <= size:
        number, length = _HEADER.unpack_from(heap, place)
        # Object 0 is the free space, which runs to the end. The others are padded to 8 bytes.
        place += _HEADER.size + length + -length % 8 if number else length
        if place > size or (not number and place < size):
            raise ValueError(f"its text is broken after byte {start:,}")
