"""What the header of a table of positions says of its columns."""

import re
from typing import NamedTuple

from replay_data.names import words_of

_DIRECTIONS = {  # east and north take boresight as north
    ("x", 1): "forward forwards fwd front ahead boresight north northing n",
    ("x", -1): "back backward backwards aft behind south",
    ("y", 1): "left west",
    ("y", -1): "right starboard east easting e",
    ("z", 1): "up down height elevation altitude alt u",
}
_BY_DIRECTION = {word: axis for axis, words in _DIRECTIONS.items() for word in words.split()}
_FILLERS = "d|delta|pos|position|coord|coordinate|offset|axis|loc|location|antenna|ant|element|rel"
_AXIS = re.compile(rf"(?:{_FILLERS})?([xyz])(?:{_FILLERS}|([cm]?m))?")
_CHANNEL = {"channel", "chan", "ch", "input", "rx", "receiver", "port"}
_NUMBERING = {"element", "elem", "antenna", "ant", "index", "idx", "id", "no", "number", "k"}
_NOT_CARTESIAN = {"r", "radius", "range", "theta", "phi", "angle", "azimuth", "az", "bearing"}
_NOT_CARTESIAN |= {"lat", "latitude", "lon", "long", "longitude"}
_OF_TITLES = {"array", "antennas", "elements", "positions", "geometry", "layout", "coordinates"}
_OF_SENTENCES = {"and", "of", "the"}


class Axis(NamedTuple):
    place: int
    sign: int
    unit: str


class Header(NamedTuple):
    x: Axis
    y: Axis
    channel_place: int | None = None
    must_be_channels: bool = False
    """Whether that column is named as the channel, and not just as a count."""


def read_header(cells: list[str]) -> Header | None:
    """None unless the cells name x and y, once each."""
    words = [words_of(cell) for cell in cells]
    named = [(found, place) for place, own in enumerate(words) if (found := _axis(own))]
    xs, ys = (
        [Axis(place, sign, unit) for (axis, sign, unit), place in named if axis == wanted]
        for wanted in "xy"
    )
    if len(xs) != 1 or len(ys) != 1 or any(own and set(own) <= _OF_SENTENCES for own in words):
        return None
    others = [place for place in range(len(cells)) if place not in {place for _, place in named}]
    for names in (_CHANNEL, _NUMBERING):
        for place in others:
            if names & set(words[place]):
                return Header(xs[0], ys[0], place, names is _CHANNEL)
    return Header(xs[0], ys[0])


def is_meant_as_header(cells: list[str], is_comment: bool, spaced: bool) -> bool:
    """Of a row as wide as the data, which `read_header` did not understand."""
    words = [words_of(cell) for cell in cells]
    every = {word for own in words for word in own}
    if every & _OF_SENTENCES:
        return False
    if any(map(_axis, words)) or every & _NOT_CARTESIAN:
        return True
    is_title = bool(every & _OF_TITLES) or any(re.search(r"(^|\s)\d", cell) for cell in cells)
    terse = not spaced and all(len(cell.split()) == 1 for cell in cells)
    return not is_title and (terse or not is_comment)


def _axis(words: list[str]) -> tuple[str, int, str] | None:
    """The axis, its sign and the unit. A direction outranks a letter, as in `x (east)`."""
    letters = [found for word in words if (found := _AXIS.fullmatch(word))]
    directions = {_BY_DIRECTION[word] for word in words if word in _BY_DIRECTION}
    if len(directions) > 1 or len(letters) > 1 or not (directions or letters):
        return None
    axis, sign = directions.pop() if directions else (letters[0][1], 1)
    known = (word for word in words if word in _BY_DIRECTION or re.fullmatch(_FILLERS, word))
    rest = set(words) - {*known, *(found[0] for found in letters)}
    unit = " ".join(sorted(rest - {"in"})) or "in" * (words[-1] == "in")
    return axis, sign, unit or (letters[0][2] if letters else None) or ""
