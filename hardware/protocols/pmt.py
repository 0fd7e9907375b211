"""GNU Radio's serialised polymorphic types: a type byte, then big-endian content with no length."""

import struct

_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x05: ">2d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL = 0x02
_PAIR = 0x07
_VECTOR = 0x08
_DICT = 0x09
_UNIFORM = 0x0A
_TUPLE = 0x0C
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_DOUBLED_ITEM_BYTES = (*_UNIFORM_ITEM_BYTES[:8], 8, 8, 16, 16)


def read_pmt(data: bytes | memoryview, at: int, doubled: bool = False) -> tuple[object, int]:
    """The value at `at`, and where the next begins. Raises ValueError if it is damaged.

    A pair is a list of its head and then its tail's items, so a dict is a list of [key, value].
    GNU Radio 3.8 wrote vectors of floats `doubled`.
    """
    try:
        value, at = _read(data, at, _DOUBLED_ITEM_BYTES if doubled else _UNIFORM_ITEM_BYTES)
    except (IndexError, struct.error, RecursionError):
        at = len(data) + 1
    if at > len(data):
        raise ValueError("a value runs past the end")
    return value, at


def _read(data: bytes | memoryview, at: int, sizes: tuple[int, ...]) -> tuple[object, int]:
    kind = data[at]
    at = at + 1
    if kind in _CONSTANTS:
        return _CONSTANTS[kind], at
    if form := _NUMBERS.get(kind):
        return struct.unpack_from(form, data, at)[0], at + struct.calcsize(form)
    if kind == _SYMBOL:
        stop = at + 2 + struct.unpack_from(">H", data, at)[0]
        return bytes(data[at + 2 : stop]).decode(errors="replace"), stop
    if kind == _UNIFORM:  # only passed over
        subtype, count, padding = struct.unpack_from(">BIB", data, at)
        return None, at + 6 + padding + count * sizes[subtype]
    items = []
    if kind in (_VECTOR, _TUPLE):
        count = struct.unpack_from(">I", data, at)[0]
        at = at + 4
        for _ in range(count):
            item, at = _read(data, at, sizes)
            items.append(item)
        return tuple(items), at
    if kind not in (_PAIR, _DICT):
        raise ValueError(f"the PMT type {kind:#04x} is not known")
    while True:
        item, at = _read(data, at, sizes)
        items.append(item)
        if data[at] not in (_PAIR, _DICT):
            last, at = _read(data, at, sizes)
            return items if last is None else [*items, last], at
        at += 1
