"""Files that hold a secret."""

import logging
import stat
from functools import cache
from pathlib import Path

from blocks.core.errors import InputError
from replay_data.text import read_text

log = logging.getLogger("onebit_doa")


def read_secret(path: Path) -> str:
    secret = read_text(path).strip()
    if not secret or not secret.isprintable():
        raise InputError(f"{path} holds no secret: write it on one line")
    warn_if_others_can_read(path, "holds a secret")
    return secret


def warn_if_others_can_read(path: Path, why_it_matters: str, remedy: str = "") -> None:
    if path.is_file() and path.stat().st_mode & stat.S_IROTH:
        _warn(f"{path} {why_it_matters}, and every user can read it: run chmod o-r on it{remedy}")


@cache
def _warn(text: str) -> None:
    log.warning("%s", text)
