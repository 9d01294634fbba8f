"""Finding the encoding of a text file."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TextIO

from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._base.options import advice, option
from laspated_cvx._files.packing import Unpacked

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text whose accents all belong to one of these languages is taken as Windows-1252 (Latin-1).
_WESTERN_ALPHABETS = (
    "áàâãçéêíóôõúüñºª¿¡",  # Portuguese and Spanish
    "àâæçéèêëîïôœùûü",  # French
    "äöüßé",  # German
    "àèéìòù",  # Italian
    "åäöæøé",  # Nordic
)
_WESTERN_SIGNS = "\xa0°§«»–—‘’“”…€£·´µ²"
_SAMPLE_WORDS = 5000
_NON_ASCII_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


# For UTF-8 files with a few rows pasted in from Windows.
codecs.register_error("laspated-western", _as_western)


def find_encoding(source: Unpacked, encoding: str | None) -> tuple[str, str]:
    """Return the codec of a whole file, and the handler for bytes that it cannot decode."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError):
            what = advice(python="encoding", command=option("encoding"))
            raise InputError(f"Unknown {what} {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    with source.open() as stream:
        head = stream.read(4096)
    marked = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    codec = encoding or marked or _wide_codec(head)
    # Either pass also enforces the limit on unpacked size, before any row is parsed.
    if codec is None:
        return guess_encoding(source.blocks(), source.name)
    for _ in source.blocks():
        pass
    return codec, "strict"


def guess_encoding(
    blocks: Iterable[bytes], name: str, legacy: str | None = None
) -> tuple[str, str]:
    """Do as `find_encoding` does for bare bytes. `legacy` is their codec if it is not UTF-8."""
    sample = _words_outside_utf8(blocks)
    if not sample:
        return "utf-8", "strict"
    if sum(map(_is_utf8, sample)) > len(sample) / 2:
        return "utf-8", "laspated-western"
    return legacy or _legacy_codec(b" ".join(sample), name), "laspated-western"


@contextmanager
def decoded(source: Unpacked, codec: str, errors: str) -> Iterator[TextIO]:
    """Open a file as text."""
    with source.open() as raw:
        try:
            yield io.TextIOWrapper(raw, codec, errors)
        except UnicodeError as error:
            raise InputError(
                f"{source.name} is not valid {codec} text. Pass its {option('encoding')}."
            ) from error


def _wide_codec(head: bytes) -> str | None:
    """Recognise UTF-16 without a mark, by the zero byte in each ASCII character."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _words_outside_utf8(blocks: Iterable[bytes]) -> list[bytes]:
    """Return some words with non-ASCII bytes, or none if the file is valid UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    words: list[bytes] = []
    valid = True
    for block in blocks:
        if not block.isascii() and len(words) < _SAMPLE_WORDS:
            words += [found[0] for found in islice(_NON_ASCII_WORD.finditer(block), _SAMPLE_WORDS)]
        if valid:
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                valid = False
    return [] if valid and not decoder.getstate()[0] else words


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode("utf-8", "replace")


def _legacy_codec(sample: bytes, name: str) -> str:
    western = sample.decode("cp1252", "replace").lower()
    letters = {letter for letter in western if not letter.isascii()} - set(_WESTERN_SIGNS)
    # Other scripts decode to long runs of accented letters, which Western words do not have.
    isolated = len(re.findall(rb"[\x80-\xff]{3}", sample)) <= sample.count(b" ") / 20
    if isolated and any(letters <= set(alphabet) for alphabet in _WESTERN_ALPHABETS):
        return "cp1252"
    if isolated and all(letter.isalpha() for letter in letters):
        codec = "cp1252"
    else:
        from charset_normalizer import from_bytes

        common = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp850 mac_roman cp932 gb18030"
        best = from_bytes(sample, cp_isolation=[*common.split(), "big5", "cp949"]).best()
        codec = "cp1252" if best is None else best.encoding
    example = sample.split()[0].decode(codec, "replace")
    warn(
        f"{name} is not UTF-8 and was read as {codec}, which gives words such as {example!r}. "
        f"If they look wrong, pass {option('encoding')}."
    )
    return codec
