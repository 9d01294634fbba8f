"""The flags of a run, saved so that a later run can repeat them."""

import json
import os
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from laspated_cvx._base.errors import InputError, check_limit, warn
from laspated_cvx._files.paths import existing_path, reading

FORMAT_VERSION = 1
SETTINGS, ZONES = "settings.json", "zones.nc"
ZONINGS = ("grid", "grid_size", "hexagons", "polygons", "voronoi", "nearest_node", "quadtree")
# The saved zones stand in for these.
ZONE_FLAGS = (*ZONINGS, "zones", "border", "zone_id", "zone_layer", "border_layer", "neighbours")
# These belong to one file or one machine. An old --observed would silently cut a longer file.
_OF_ONE_RUN = ("command", "files", "out", "settings", "observed", "start", "threads", *ZONE_FLAGS)
_PATHS = ("covariates", "zone_names")
_RIVALS = ({"type", "no_type"}, {"place", "x", "y"})
_MOST_BYTES = 1_000_000


def as_text(flags: Namespace) -> str:
    """Return the contents of the file of settings."""
    given = {k: v for k, v in vars(flags).items() if v is not None and v is not False}
    given |= {k: str(Path(given[k]).expanduser().absolute()) for k in _PATHS if k in given}
    saved = {
        "laspated_format": FORMAT_VERSION,
        "laspated_kind": "settings",
        "zones": ZONES,
        "flags": {_flag(k): v for k, v in given.items() if k not in _OF_ONE_RUN},
        "this_run_only": {_flag(k): v for k, v in given.items() if k in _OF_ONE_RUN},
    }
    return json.dumps(saved, indent=2, ensure_ascii=False) + "\n"


def saved_words(path: str, typed: Collection[str], unknown: Collection[str]) -> list[str]:
    """Return the saved flags as a command line, less those that were typed or that do not apply."""
    local = existing_path(path)
    local = existing_path(local / SETTINGS) if local.is_dir() else local
    saved = _read(local)
    left_out = {*typed, *unknown, *(name for each in _RIVALS if each & {*typed} for name in each)}
    words = []
    if not {*typed} & {*ZONE_FLAGS}:
        words.append(f"--zones={os.fspath(local.parent / str(saved.get('zones', ZONES)))}")
    elif {*typed} & {"grid", "grid_size", "hexagons", "quadtree"}:
        left_out |= {"zone", "zone_noun", "zone_names"}
    flags, once = saved["flags"], saved.get("this_run_only")
    assert isinstance(flags, dict)
    if isinstance(once, dict) and "observed" in once and "observed" not in typed:
        warn("The earlier run had --observed, which is not carried over. This one takes all dates.")
    for name, value in flags.items():
        if name.replace("-", "_") not in left_out:
            words += _words(f"--{name}", value)
    return words


def is_foreign(path: Path) -> bool:
    """Whether there is a file here that no run wrote."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return b'"laspated_kind"' not in stream.read(_MOST_BYTES)


def _read(local: Path) -> dict[str, object]:
    check_limit("bytes of settings", local.stat().st_size, _MOST_BYTES, f"Give a run's {SETTINGS}.")
    with reading(local, "the settings of a run"):
        saved = json.loads(local.read_bytes())
    if not (
        isinstance(saved, dict)
        and saved.get("laspated_kind") == "settings"
        and isinstance(saved.get("laspated_format"), int)
        and isinstance(saved.get("flags"), dict)
    ):
        raise InputError(f"{local} is not the {SETTINGS} of a run of laspated-cvx.")
    if saved["laspated_format"] > FORMAT_VERSION:
        raise InputError(
            f"{local} has format version {saved['laspated_format']}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade laspated-cvx."
        )
    return saved


def _flag(name: str) -> str:
    return name.replace("_", "-")


def _words(flag: str, value: object) -> list[str]:
    if value is None or isinstance(value, bool):
        return [flag] * bool(value)
    if not isinstance(value, list):
        return [f"{flag}={value}"]  # with "=", a value may start with a minus
    if len(value) == 1 or all(isinstance(each, list) for each in value):
        return [word for each in value for word in _words(flag, each)]
    return [flag, *map(str, value)]
