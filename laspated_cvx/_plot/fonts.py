"""Fonts for labels in a script that the usual font lacks."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font


def families_for(text: str) -> list[str]:
    """Return the user's font families, and then those of the machine that the text needs."""
    families = list(rcParams["font.family"])
    if text.isascii():
        return families
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    lacking = {ord(letter) for letter in text if not usual.get_char_index(ord(letter))}
    for name, letters in _installed().items() if lacking else ():
        if lacking & letters:
            families.append(name)
            lacking -= letters
    return families


@cache
def _installed() -> dict[str, frozenset[int]]:
    """Return the characters of each upright, regular family, the sans-serif ones first."""
    manager = font_manager.fontManager
    # Matplotlib keeps its list on disk, so it misses fonts that were installed since.
    for path in set(font_manager.findSystemFonts()) - {each.fname for each in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    found = {}
    for font in sorted(manager.ttflist, key=lambda each: ("Sans" not in each.name, each.name)):
        regular = font.style == "normal" and font.weight in (400, "normal", "regular")
        # "Last Resort" has a box for every character.
        if regular and font.name not in found and "last" not in font.name.lower():
            with suppress(OSError, RuntimeError):
                found[font.name] = frozenset(FT2Font(font.fname).get_charmap())
    return found
