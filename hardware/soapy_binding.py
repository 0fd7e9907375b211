"""Finds SoapySDR's Python binding, which comes from the operating system and not from pip."""

import ctypes
import importlib.machinery
import importlib.util
import sys
from functools import cache
from pathlib import Path
from typing import Any

from blocks.core.errors import InputError

_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
_SYSTEM_FOLDERS = [
    "/usr/lib/python3/dist-packages",
    *(
        f"{prefix}/python{_VERSION}/{kind}-packages"
        for prefix in ("/usr/local/lib", "/usr/lib", "/usr/lib64", "/opt/homebrew/lib")
        for kind in ("site", "dist")
    ),
]


@cache
def load_binding() -> Any:
    """Load just the binding's two modules: the system's other packages would shadow ours."""
    if importlib.util.find_spec("SoapySDR"):
        return importlib.import_module("SoapySDR")
    for folder in _SYSTEM_FOLDERS:
        specs = [
            importlib.machinery.PathFinder.find_spec(name, [folder])
            for name in ("_SoapySDR", "SoapySDR")
        ]
        if all(specs):
            try:
                return [_load(spec) for spec in specs][-1]
            except ImportError as error:
                raise InputError(
                    f"SoapySDR's binding does not load ({error}): reinstall it"
                ) from None
    for folder in _SYSTEM_FOLDERS:
        for other in Path(folder).glob("_SoapySDR.cpython-3*"):
            version = "3." + other.name.split("-")[1][1:]
            raise InputError(
                f"SoapySDR's binding is built for Python {version}, but this is Python {_VERSION}: "
                f"install onebit-doa in an environment made by `python{version} -m venv`"
            )
    raise InputError(
        "SoapySDR's Python binding is not installed: run `sudo apt install python3-soapysdr` "
        "(pip does not have it), and your radio's soapysdr-module package"
    )


def _load(spec: Any) -> Any:
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    return module


def native_format(device: Any, channel: int) -> str:
    """Asked through the C API, because the 0.8 binding cannot pass this call its `double &`."""
    library = ctypes.CDLL(sys.modules["_SoapySDR"].__file__)
    ask = library.SoapySDRDevice_getNativeStreamFormat
    ask.restype = ctypes.c_char_p
    pointer = ctypes.c_void_p(int(device.this))
    full_scale = ctypes.c_double()
    answer = ask(
        pointer, load_binding().SOAPY_SDR_RX, ctypes.c_size_t(channel), ctypes.byref(full_scale)
    )
    return str((answer or b"").decode())


def list_devices() -> list[dict[str, str]]:
    return [dict(found) for found in load_binding().Device.enumerate()]
