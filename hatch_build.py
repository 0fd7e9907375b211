"""Builds the wheel with one top-level name, as pip does with the libraries that it vendors.

The checkout keeps plain folders and plain imports. In the wheel those folders lie under
`onebit_doa/`, and their imports say so.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "onebit_doa"
FOLDERS = ("blocks", "hardware", "pipeline", "replay_data")
_IMPORT = re.compile(rf"^(\s*)(from|import) (?=(?:{'|'.join(FOLDERS)})\b)", re.MULTILINE)


def prefix_imports(path: Path) -> None:
    def prefixed(found: re.Match[str]) -> str:
        if found[2] == "import":  # it would bind a name that no longer exists
            raise ValueError(f"{path.name} imports a folder by name: write `from … import …`")
        return f"{found[1]}from {PACKAGE}."

    path.write_text(_IMPORT.sub(prefixed, path.read_text("utf-8")), "utf-8")


class OneName(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._staging = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        package = Path(self._staging.name, PACKAGE)
        for name, target in {
            PACKAGE: package,
            **{name: package / name for name in FOLDERS},
        }.items():
            shutil.copytree(
                Path(self.root, name), target, ignore=shutil.ignore_patterns("__pycache__")
            )
        for path in package.rglob("*.py"):
            prefix_imports(path)
        build_data["force_include"][str(package)] = PACKAGE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._staging.cleanup()
