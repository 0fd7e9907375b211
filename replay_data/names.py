"""What the names of files, arrays and columns say."""

import re

_ARMS = dict.fromkeys(("i", "re", "real", "inphase"), "i")
_ARMS |= dict.fromkeys(("q", "im", "imag", "imaginary", "quad", "quadrature"), "q")


def natural_order(name: object) -> list[tuple[str, int]]:
    """A key that puts 2 before 10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(name))]


def words_of(name: str) -> list[str]:
    """In lower case. Words end at punctuation, at digits, and where a capital follows."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"in.phase", "inphase", spaced))


def split_arm(name: str) -> tuple[tuple[str, ...], str | None]:
    """The rest of a name such as `ch2_imag`, and "i" or "q" if it says which it is."""
    words = words_of(name)
    for place in reversed(range(len(words))):
        if arm := _ARMS.get(words[place]):
            return (*words[:place], *words[place + 1 :]), arm
    return tuple(words), None


def is_q_first(first: str, second: str) -> bool:
    """Of a compound's two fields. Beside `r`, an `i` is the imaginary one."""
    return (
        second.lower() == "r"
        or split_arm(first)[1] == "q"
        or (split_arm(second)[1] == "i" and first.lower() != "r")
    )
