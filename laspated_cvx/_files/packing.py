"""Telling a file's format from its contents, and unpacking it within a limit."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from laspated_cvx._base.errors import (
    InputError,
    LaspatedWarning,
    MissingExtraError,
    check_limit,
    listed,
    warn,
)
from laspated_cvx._base.options import option
from laspated_cvx._files.paths import PathLike, existing_path, reading

MAX_UNPACKED_BYTES = 64 * 2**30
# Tables pack 3 to 30 times. Small files are exempt, since tiny regular ones pack far better.
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 64 * 2**20

_BLOCK = 2**20
_HEAD = 2**14
_STREAMS: dict[str, Callable[..., IO[bytes]]] = {
    "gzip": gzip.open,  # type: ignore[dict-item]
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1",
    "shapefile": rb"\x00\x00\x27\x0a",
    "geopackage": rb"SQLite format 3\x00",
    "flatgeobuf": rb"fgb\x03",
    "xls": rb"\xd0\xcf\x11\xe0",
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which can run code and is never loaded",
    rb"\x89HDF|CDF[\x01\x02]": "a netCDF file (open saved counts and fits with lsp.load)",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"ARROW1": "a Feather file",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]": "a 7z, rar, zstd or tar archive",
}
_PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib"}
SHAPEFILE_PARTS = {".shx", ".dbf", ".prj", ".cpg"}
WORKBOOKS = ("xlsx", "xls", "xlsb", "ods", "fods", "markup")
_WORKBOOK_PARTS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
_MARKUP = (
    rb"<[?!]|<(kml|OGR\w*|html|head|body|meta|style|table|div|(ss:)?Workbook|h[1-6]|p|br)(?![a-z])"
)
# Where files of both kinds in a zip have the columns, the second is most often a copy.
_USUAL_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".xlsx",
    ".parquet",
    ".shp",
    ".gpkg",
    ".geojson",
    ".kml",
    ".gz",
)
_OTHER_SUFFIXES = (
    ".json",
    ".jsonl",
    ".ndjson",
    ".geojsonl",
    ".xls",
    ".xlsm",
    ".xlsb",
    ".ods",
    ".fgb",
    ".kmz",
    ".dat",
    ".tab",
    ".psv",
    ".zip",
    ".bz2",
    ".xz",
)
_NOTES = re.compile(r"read.?me|leia.?me|licen[cs]e|notes|metadata", re.IGNORECASE)
_MOST_MEMBERS_TRIED = 50
SURE_FIT = 3  # a judge's highest score
_TOO_LARGE = "If the file is sound, unpack it yourself first."


@dataclass(frozen=True)
class Unpacked:
    """The contents of a file.

    Text is unpacked as it is read. For every other `format`, `path` is a plain file or folder.
    """

    name: str
    path: Path
    format: str
    packing: str | None = None
    member: str | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the unpacked bytes."""
        with ExitStack() as stack:
            if self.packing is None:
                stream: IO[bytes] = self.path.open("rb")
            elif self.member is not None:
                stream = stack.enter_context(zipfile.ZipFile(self.path)).open(self.member)
            else:
                stream = _STREAMS[self.packing](self.path, "rb")
            yield stack.enter_context(stream)

    def blocks(self) -> Iterator[bytes]:
        """Read the unpacked bytes, and stop at the limit."""
        size, packed = 0, self.path.stat().st_size
        with self.open() as stream:
            while block := stream.read(_BLOCK):
                size += len(block)
                if self.packing is not None:
                    _check_unpacked(self.name, size, packed)
                yield block


Judge = Callable[[Unpacked], int]


@contextmanager
def unpacked(path: PathLike, member: str | None, judge: Judge) -> Iterator[Unpacked]:
    """Open a local file or folder, through up to two layers of packing.

    Of several files in a zip, the one that `judge` scores highest is opened. It scores 0 or less
    for a file that is not what is sought.
    """
    local = existing_path(path)
    with ExitStack() as stack:
        with reading(local, "a data file (it may be damaged or cut short)"):
            source = _folder(local) if local.is_dir() else _plain(local)
            if member is not None and source.format != "zip":
                raise InputError(
                    f"{option('member')} chooses a file in a zip, and {local} is not a zip."
                )
            source = _Unpacker(local, judge, stack).inside(source, member, layers=2)
        yield source


@dataclass(frozen=True)
class _Unpacker:
    """Removes the packing of one file, into folders that last as long as `stack`."""

    local: Path
    judge: Judge
    stack: ExitStack

    def inside(self, source: Unpacked, member: str | None, layers: int) -> Unpacked:
        """Return what lies under some layers of packing."""
        if source.format != "zip" and source.format not in _STREAMS:
            # Each layer is within the ratio, but their product may not be.
            if source.path != self.local and source.packing is not None:
                size = 0
                for block in source.blocks():
                    size += len(block)
                    _check_unpacked(source.name, size, self.local.stat().st_size)
            return source
        if not layers:
            raise InputError(f"{self.local} is packed more than twice. Unpack it first.")
        if source.format == "zip":
            with zipfile.ZipFile(source.path) as archive:
                fit = partial(self._fit, source, layers)
                member = _choose_member(archive, member, source.name, fit)
        return self.inside(_unwrap(source, member, self.stack), None, layers - 1)

    def _fit(self, archive: Unpacked, layers: int, member: str) -> int:
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.simplefilter("ignore", LaspatedWarning)
            try:
                with reading(member, "a table"):
                    return self.judge(replace(self, stack=stack).inside(archive, member, layers))
            except (InputError, MissingExtraError):
                # A damaged table must not be passed over, but notes may be anything.
                return -1 if member.lower().endswith((".txt", ".dat", ".zip")) else SURE_FIT


def parquet_files(folder: Path) -> list[Path]:
    """List a folder's Parquet files in order, without the markers that Spark and Dask leave."""
    found = []
    for path in sorted(folder.rglob("*"), key=_natural_order):
        hidden = any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
        if path.is_file() and not hidden:
            with path.open("rb") as stream:
                if path.suffix.lower() == ".parquet" or stream.read(4) == b"PAR1":
                    found.append(path)
    return found


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.as_posix())


def _check_unpacked(name: str, size: float, packed: int) -> None:
    check_limit(f"bytes or more to unpack {name}", size, _most_unpacked(packed), _TOO_LARGE)


def _most_unpacked(packed: int) -> int:
    return min(MAX_UNPACKED_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed))


def _folder(folder: Path) -> Unpacked:
    if parquet_files(folder):
        return Unpacked(str(folder), folder, "parquet")
    shapefiles = [path for path in folder.iterdir() if path.suffix.lower() == ".shp"]
    if len(shapefiles) != 1:
        raise InputError(
            f"{folder} is a folder that holds neither Parquet files nor exactly one shapefile. "
            "Name a file in it, or list its files of events."
        )
    return _plain(shapefiles[0])


def _plain(path: Path, name: str | None = None) -> Unpacked:
    name = name or str(path)
    if path.suffix.lower() in SHAPEFILE_PARTS:
        raise InputError(f"{name} is a side file of a shapefile. Name the .shp file.")
    with path.open("rb") as stream:
        found = _format(stream.read(_HEAD), name)
    if found == "zip":
        with zipfile.ZipFile(path) as archive:
            if parts := [part for part in _WORKBOOK_PARTS if part in archive.namelist()]:
                size = sum(entry.file_size for entry in archive.infolist())
                _check_unpacked(name, size, path.stat().st_size)
                found = _WORKBOOK_PARTS[parts[0]]
    return Unpacked(name, path, found)


def _format(head: bytes, name: str) -> str:
    if PurePosixPath(name).suffix.lower() in _PICKLE_SUFFIXES:
        head = b"\x80\x02"  # the oldest pickles have no signature
    for signature, what in _REFUSED.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{name} is {what}. Save the data as CSV, .xlsx or Parquet.")
    for found, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return found
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
    if not text and len(head) < _HEAD:
        raise InputError(f"{name} is empty.")
    if re.match(rb'\{\s*["}]|\[\s*(\[|\{|null\b|\]\s*$)', text):
        return "json"
    if re.match(rb"(```|//|/\*)[^\n]*\s*[\[{]", text):
        raise InputError(f"{name} is not JSON: it starts with a comment or a code fence.")
    if re.match(_MARKUP, text, re.IGNORECASE):
        # GDAL also knows XML files that point at servers, so it is given only KML.
        root = re.search(rb"<(?:\w+:)?(\w+)", re.sub(rb"<!--.*?-->", b"", text, flags=re.DOTALL))
        if root is not None and root[0] == b"<office:document":
            return "fods"
        return "kml" if root is not None and root[1].lower() == b"kml" else "markup"
    # UTF-16 and UTF-32 use such bytes for letters, so they are exempt.
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff")) or head.count(0) > len(head) / 4
    if not wide and len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(f"{name} is not text, nor in any other format that can be read.")
    return "text"


def _unwrap(outer: Unpacked, member: str | None, stack: ExitStack) -> Unpacked:
    """Remove one layer of packing."""
    side_files: list[str] = []
    if member is not None:
        with zipfile.ZipFile(outer.path) as archive:
            if archive.getinfo(member).flag_bits & 1:
                raise InputError(f"{outer.name} has a password. Unpack it first.")
            stem = str(PurePosixPath(member).with_suffix("")).lower()
            sides = {stem + suffix for suffix in SHAPEFILE_PARTS}
            side_files = [
                key for key in _members(archive) if key.lower() in sides and key != member
            ]
            size = sum(archive.getinfo(part).file_size for part in [member, *side_files])
        _check_unpacked(outer.name, size, outer.path.stat().st_size)
        name, inner_name = f"{outer.name}/{member}", member
    else:
        _probe_stream(outer)
        name, inner_name = outer.name, outer.path.stem
    inner = Unpacked(name, outer.path, "text", outer.format, member)
    with inner.open() as stream:
        if _format(stream.read(_HEAD), name) == "text":
            return inner
    # Members' own names are never used as paths: they may point outside the folder.
    suffix = re.sub(r"[^.\w]", "", PurePosixPath(inner_name).suffix.lower())
    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="laspated-"))
    target = Path(scratch, f"data{suffix}")
    with target.open("wb") as copy:
        copy.writelines(inner.blocks())
    for part in side_files:
        side = target.with_suffix(PurePosixPath(part).suffix.lower())
        with replace(inner, member=part).open() as stream, side.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
    return _plain(target, name)


def _probe_stream(source: Unpacked) -> None:
    """Judge a stream by its start: unlike a zip, it does not state its unpacked size."""
    packed = source.path.stat().st_size
    with source.path.open("rb") as raw, _STREAMS[source.format](raw, "rb") as stream:
        size = 0
        while size <= ALWAYS_UNPACKED_BYTES:
            if not (block := stream.read(_BLOCK)):
                return
            size += len(block)
            if raw.tell() > _BLOCK:
                break
        _check_unpacked(source.name, size * packed / raw.tell(), packed)


def _members(archive: zipfile.ZipFile) -> dict[str, PurePosixPath]:
    return {
        entry.filename: PurePosixPath(entry.filename)
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^./])", entry.filename)
    }


def _choose_member(
    archive: zipfile.ZipFile, member: str | None, name: str, fit: Callable[[str], int]
) -> str:
    """Return the named member, or the one data file, or the one that has the columns."""
    paths = _members(archive)
    if member is not None:
        found = [member] if member in paths else [k for k, v in paths.items() if v.name == member]
    else:
        others = [key for key, path in paths.items() if not _NOTES.match(path.name)]
        usual = [key for key in paths if key.lower().endswith(_USUAL_SUFFIXES)]
        usual = [key for key in usual if key in others or not key.lower().endswith(".txt")]
        found = usual + [key for key in others if key.lower().endswith(_OTHER_SUFFIXES)] or others
        size = sum(archive.getinfo(key).file_size for key in found)
        packed = sum(archive.getinfo(key).compress_size for key in found)
        if len(found) > _MOST_MEMBERS_TRIED or size > _most_unpacked(packed):
            found = usual or found
        elif len(found) > 1:
            found = _best_members(found, usual, name, fit)
    if len(found) != 1:
        raise InputError(
            f"{name} holds {listed(found or paths, 12) or 'no files'}. "
            f"Choose one with {option('member')}, or unpack it."
        )
    return found[0]


def _best_members(
    members: list[str], usual: list[str], name: str, fit: Callable[[str], int]
) -> list[str]:
    scores = {member: fit(member) for member in members}
    found = [member for member in members if scores[member] == max(scores.values())]
    if max(scores.values()) <= 0:  # the error is then about the columns of the likeliest table
        found = [member for member in found if not member.lower().endswith(".txt")] or found
    chosen = [member for member in found if member in usual]
    if len(chosen) != 1:
        return found
    stem = PurePosixPath(chosen[0]).name.partition(".")[0]
    passed = [member for member in found if PurePosixPath(member).name.partition(".")[0] != stem]
    if passed and scores[chosen[0]] > 0:
        warn(
            f"{chosen[0]!r} was read from {name}, and {listed(passed)} may hold such a table too. "
            f"Choose with {option('member')}."
        )
    return chosen
