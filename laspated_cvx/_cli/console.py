"""What the command prints: results to standard output, and one-line complaints to the other."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The flag for each argument that the library's messages name.
_FLAGS = {
    name: "--" + name.replace("_", "-")
    for names in (
        ("time", "x", "y", "type", "crs", "tz", "time_format", "decimal", "encoding", "separator"),
        ("sheet", "member", "layer", "observed", "period", "step", "origin", "neighbours"),
        ("zone_weight", "group_weight", "time_groups", "preserve_totals", "floor"),
        ("solver", "tol", "max_iter", "threads", "seed"),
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
_NAME = "|".join(_FLAGS)
# Advice that is for Python, and what to say at a shell instead.
_ADVICE = {
    r"with layer= in read_events, or pass geopandas.*": "with layer=.",
    r"Use count_file instead": "Give --border FILE or --polygons, to count it in chunks",
    r"layer\.set_crs\(4326\) or ": "",
    r" with layer\.dissolve\(.*\)": " in a GIS",
    r"use bounding_box or convex_hull": "give --border box or --border hull",
    r"Choose another id,": "Choose another id=,",
    r"crs=None": "--crs none",
    r"\bNone for a plain plane": "none for a plain plane",
    r"^Unknown (crs|decimal|encoding) ": r"Unknown \1=",
    r"border\.set_crs\(4326\)": "crs=4326",
    r"Zones\.grid\b": "--grid",
    r"Give its lengths as numbers,": "If they are dates, give time_format=. If not, give numbers,",
    r"Calendar\.periodic\('?(\w+)'?, '?(\w+)'?\)": r"--period \1 --step \2",
    r"Zones\.nearest_node": "--nearest-node",
    r"Lower nx or ny": "Give --grid smaller numbers",
    r"Raise size,": "Raise size=,",
    r"\bin observed\b(?!=)": "in observed=",
    r"\bin outages\b(?!=)": "in outages=",
}
_ARGUMENT = re.compile(
    # Quoted text is the user's own, and is matched only to be passed over.
    r"(?<!\w)'[^']*'(?!\w)"
    rf"|(?<![\w/-])(?P<given>{_NAME})=(?P<value>(?=['\"\w-]))?"
    rf"|^(?P<subject>{_NAME})(?= (?:must|takes|needs|is|cannot)\b)"
    r"|(?<![\w/-])(?P<bare>max_iter|time_format|time_groups|group_weight|zone_weight)\b"
)


def in_flags(message: str) -> str:
    """Reword a message of the library to name flags, not Python's arguments."""

    def flag(found: re.Match[str]) -> str:
        name = found["given"] or found["subject"] or found["bare"]
        return found[0] if name is None else _FLAGS[name] + " " * (found["value"] is not None)

    for python, shell in _ADVICE.items():
        message = re.sub(python, shell, message)
    return _ARGUMENT.sub(flag, message)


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
    """Show each warning once, on one line, and let no character be unprintable."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        text = in_flags(str(message))
        if "missing from font" in text:  # Matplotlib warns of each character
            text = "Some labels have characters that Matplotlib's font lacks, and show as boxes."
        if text not in shown:
            shown.add(text)
            complain("warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
