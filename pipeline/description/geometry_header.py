"""What the header of a table of positions says of its columns."""

import re
from typing import NamedTuple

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
    zs: tuple[Axis, ...] = ()
    """Every column that may be the height."""


def read_header(cells: list[str]) -> Header | None:
    """None unless the cells name x and y, once each."""
    words = [words_of(cell) for cell in cells]
    named = [(found, place) for place, own in enumerate(words) if (found := _axis(own))]
    xs, ys, zs = (
        [Axis(place, sign, unit) for (axis, sign, unit), place in named if axis == wanted]
        for wanted in "xyz"
    )
    if len(xs) != 1 or len(ys) != 1 or any(own and set(own) <= _OF_SENTENCES for own in words):
        return None
    x, y, *zs = (z._replace(unit=z.unit or xs[0].unit or ys[0].unit) for z in (*xs, *ys, *zs))
    for names in (_CHANNEL, _NUMBERING):
        for place, own in enumerate(words):
            numbering = set(own) <= names | _NUMBERING | _OF_NUMBERS
            if numbering and (names is _NUMBERING or names & set(own)):
                return Header(x, y, place, names is _CHANNEL, tuple(zs))
    return Header(x, y, zs=tuple(zs))


def is_meant_as_header(cells: list[str], is_comment: bool, spaced: bool) -> bool:
    """Of a row as wide as the data, which `read_header` did not understand."""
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
    """Whether prose gives x or y another direction, or else the order y, x."""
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
    """The axis, its sign and the unit. A direction outranks a letter, as in `x (east)`."""
    letters = [found for word in words if (found := _AXIS.fullmatch(word))]
    directions = {_BY_DIRECTION[word] for word in words if word in _BY_DIRECTION}
    if len(directions) > 1 or len(letters) > 1 or not (directions or letters):
        return None
    axis, sign = directions.pop() if directions else (letters[0][1], 1)
    known = (word for word in words if word in _BY_DIRECTION or re.fullmatch(_FILLERS, word))
    rest = {word for word in words if word.isalpha()} - {*known, *(found[0] for found in letters)}
    unit = " ".join(sorted(rest - {"in"})) or "in" * (words[-1] == "in")
    return axis, sign, unit or (letters[0][2] if letters else None) or ""
