"""What the header of a table of positions says of its columns."""

import math
import re
from collections.abc import Sequence

from pipeline.tables.headings import Header, Heading
from pipeline.tables.row import length_m
from replay_data.names import words_of

_DIRECTIONS = {  # east and north take boresight as north
    ("x", 1): "forward forwards fwd front ahead boresight north northing n",
    ("x", -1): "back backward backwards aft behind south",
    ("y", 1): "left west",
    ("y", -1): "right starboard east easting e",
    ("z", 1): "up height elevation altitude alt u",
    ("z", -1): "down depth",
}
_BY_DIRECTION = {word: axis for axis, words in _DIRECTIONS.items() for word in words.split()}
_FILLERS = "d|delta|pos|position|coord|coordinate|offset|axis|loc|location"
_FILLERS += "|antenna|ant|element|rel|relative|from|to|centre|center"
_AXIS = re.compile(rf"(?:{_FILLERS})?([xyz])(?:{_FILLERS}|([cm]?m))?")
_CHANNEL = {"channel", "channels", "chan", "ch"}
_NUMBERING = {"rx", "input", "receiver", "port", "element", "elem", "antenna", "ant", "k"}
_OF_NUMBERS = {"no", "nr", "number", "index", "idx", "id"}
_NOT_CARTESIAN = {"r", "radius", "range", "theta", "phi", "angle", "azimuth", "az", "bearing"}
_NOT_CARTESIAN |= {"lat", "latitude", "lon", "long", "longitude"}
_OF_TITLES = {"array", "antennas", "elements", "positions", "geometry", "layout", "coordinates"}
_LINKS = {"is", "axis", "points", "to", "the", "towards", "positive"}
_OF_SENTENCES = {"and", "of", "the"}


class Positions:
    """The form of a table of positions: x, y, perhaps z, and perhaps a number for each row."""

    wanted = "x and y"

    def header_of(self, cells: Sequence[str], is_comment: bool) -> Header | None:
        """Returns what the cells say as a header, or None if they are none.

        The cells must name x and y, once each. A comment must make sense in every word.
        """
        words = [[] if is_length(cell) else words_of(cell) for cell in cells]  # 1e-3 is not east
        axes: dict[str, list[Heading]] = {"x": [], "y": [], "z": []}
        for place, own in enumerate(words):
            if found := _axis(own):
                axis, sign, unit = found
                axes[axis].append(Heading(place, unit, sign=sign))
        is_sentence = any(own and set(own) <= _OF_SENTENCES for own in words)
        if len(axes["x"]) != 1 or len(axes["y"]) != 1 or is_sentence:
            return None
        shared_unit = axes["x"][0].unit or axes["y"][0].unit
        header = {
            axis: each[0]._replace(unit=each[0].unit or shared_unit)
            for axis, each in axes.items()
            if each
        }
        if is_comment and not all(is_length("1", header[axis].unit) for axis in "xy"):
            return None
        if len(axes["z"]) > 1:
            header["z"] = header["z"]._replace(unit="not clear")
        return header | _numbering_in(words)


def is_length(cell: str, unit: str = "") -> bool:
    return not math.isnan(length_m(cell, unit))


def _numbering_in(words: list[list[str]]) -> Header:
    """Returns the column that is named as the channel, or else one that may be a mere count."""
    for place, own in enumerate(words):
        if _CHANNEL & set(own) and set(own) <= _CHANNEL | _NUMBERING | _OF_NUMBERS:
            return {"channel": Heading(place)}
    for place, own in enumerate(words):
        if set(own) <= _NUMBERING | _OF_NUMBERS:
            return {"count": Heading(place)}
    return {}


def is_meant_as_header(cells: list[str], is_comment: bool, spaced: bool) -> bool:
    """Returns whether a row as wide as the data, which was not understood, is still a header."""
    words = [words_of(re.sub(r"[(\[].*", "", cell)) for cell in cells]
    every = {word for own in words for word in own}
    known = [bool(_axis(own) or _NOT_CARTESIAN & set(own)) for own in words]
    is_title = every & (_OF_TITLES | _OF_SENTENCES) or any(
        re.search(r"(^|\s)\d", cell) for cell in cells
    )
    if is_comment:
        return all(len(own) == 1 for own in words) and (all(known) or not (spaced or is_title))
    return not every & _OF_SENTENCES and (any(known) or not is_title)


def contradicts(text: str, has_header: bool) -> bool:
    """Returns whether prose gives x or y another direction, or else the order y, x."""
    words = words_of(text)
    for letter, *following in (words[n : n + 4] for n in range(len(words))):
        direction = next((word for word in following if word not in _LINKS), "")
        if (
            letter in ("x", "y")
            and len(direction) > 1
            and _BY_DIRECTION.get(direction, (letter, 1)) != (letter, 1)
        ):
            return True
    return not has_header and {"x", "y"} <= set(words) and words.index("y") < words.index("x")


def _axis(words: list[str]) -> tuple[str, int, str] | None:
    """Returns the axis, its sign and the unit. A direction outranks a letter, as in `x (east)`."""
    letters = [found for word in words if (found := _AXIS.fullmatch(word))]
    directions = {_BY_DIRECTION[word] for word in words if word in _BY_DIRECTION}
    if len(directions) > 1 or len(letters) > 1 or not (directions or letters):
        return None
    axis, sign = directions.pop() if directions else (letters[0][1], 1)
    known = (word for word in words if word in _BY_DIRECTION or re.fullmatch(_FILLERS, word))
    rest = {word for word in words if word.isalpha()} - {*known, *(found[0] for found in letters)}
    unit = " ".join(sorted(rest - {"in"})) or ("in" if words[-1] == "in" else "")
    return axis, sign, unit or (letters[0][2] if letters else None) or ""
