"""What the command prints: results to standard output, and one-line complaints to the other."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from laspated_cvx._base.options import spelled_by

# The flag for each option that the library's messages name.
_FLAGS = {
    name: "--" + name.replace("_", "-")
    for names in (
        ("time", "x", "y", "place", "zone", "type", "count", "crs", "tz", "clock_tz"),
        ("time_format", "decimal", "encoding", "separator", "sheet", "member", "layer"),
        ("observed", "period", "step", "origin", "neighbours", "border"),
        ("zone_weight", "group_weight", "time_groups", "preserve_totals", "floor"),
        ("horizon", "start", "every", "level", "covariates"),
        ("solver", "tol", "max_iter", "threads"),
    )
    for name in names
} | {
    "outages": "--outage",
    "rio": "--data",
    "id": "--zone-id",
    "size": "--grid-size",
    "nx": "NX of --grid",
    "ny": "NY of --grid",
    "resolution": "--hexagons",
    "max_events": "--quadtree",
}


def as_flag(name: str, values: tuple[object, ...], **flags: str) -> str:
    """Spell an option, and its value if it has one, as a shell takes them."""
    if (flag := (_FLAGS | flags).get(name)) is None:
        return f"{name}={values[0]!r}" if values else f"{name}="
    words = list(_words(values))
    if len(words) == 1 and words[0].lstrip("'\"").startswith("-"):  # it would pass for a flag
        return f"{flag}={words[0]}"
    return " ".join([flag, *words])


def _words(value: object) -> Iterator[str]:
    if isinstance(value, list | tuple):
        for part in value:
            yield from _words(part)
    elif value is not True:
        text = "none" if value is None else str(value)
        # Even a harmless "." is quoted, to set it apart from the sentence.
        if re.fullmatch(r"[\w/:+-]+(\.\w+)*", text):
            yield text
        else:
            yield f'"{text}"' if os.name == "nt" else "'" + text.replace("'", "'\\''") + "'"


def say(text: object = "") -> None:
    """Print a result. The work goes on if the reader has gone, as after ``| head``."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(kind: str, message: str) -> None:
    """Print an error or a warning on one line."""
    line = re.sub(r"\s*[\x00-\x1f\x7f-\x9f]+\s*", " ", message).strip()
    print(f"laspated-cvx: {kind}: {line}", file=sys.stderr, flush=True)


@contextmanager
def session() -> Iterator[None]:
    """Name flags in messages, show each warning once, and let no character be unprintable."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    shown = set()

    def show(message: object, *_: object, **__: object) -> None:
        text = str(message)
        if "missing from font" in text:  # Matplotlib warns of each character
            text = "No font on this machine has the letters of some labels, so they are boxes."
        if text not in shown:
            shown.add(text)
            complain("warning", text)

    with warnings.catch_warnings(), spelled_by(as_flag):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
