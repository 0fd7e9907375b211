"""What the names of files, arrays and columns say."""

import re

_ARMS = dict.fromkeys(("i", "re", "real", "inphase"), "i")
_ARMS |= dict.fromkeys(("q", "im", "imag", "imaginary", "quad", "quadrature"), "q")
_RUN_TOGETHER = r"(?i)^(real|imag|re|im|i|q)(?=(data|part|[a-z])$)"


def natural_order(name: object) -> list[tuple[str, int]]:
    """A key that puts 2 before 10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(name))]


def words_of(name: str) -> list[str]:
    """In lower case. Words end at punctuation, at digits, and where a capital follows."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"in.phase", "inphase", spaced))


def split_arm(name: str, loosely: bool = False) -> tuple[tuple[str, ...], str | None]:
    """The rest of a name such as `ch2_imag`, and "i" or "q" if it says which it is.

    `loosely` also takes `Idata`, `realpart` and `QA` apart, for where both arms must be found.
    """
    words = words_of(
        re.sub(_RUN_TOGETHER, r"\1 ", name) if loosely and name.lower() not in _ARMS else name
    )
    for place in reversed(range(len(words))):
        if arm := _ARMS.get(words[place]):
            return (*words[:place], *words[place + 1 :]), arm
    return tuple(words), None


def is_q_first(first: str, second: str) -> bool:
    """Of a compound's two fields. Beside `r`, an `i` is the imaginary one."""
    return (
        second.lower() == "r"
        or split_arm(first, True)[1] == "q"
        or (split_arm(second, True)[1] == "i" and first.lower() != "r")
    )
