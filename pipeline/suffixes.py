"""A file's name must not promise what it does not hold."""

from pathlib import Path

from blocks.core.errors import InputError
from replay_data.raw import EXTENSIONS

_OTHER_FILES = {
    "png svg pdf": "give that name to --plot",
    "1bit": "give that name to --record",
    "sqlite sqlite3 db": "give that name to --history",
    "kml geojson": "`locate` writes maps",
    " ".join(["sigmf sigmf-meta sigmf-data iq iqf vdif", *EXTENSIONS]): "`convert` writes samples",
    "wav w64 mp3 m4a aac aiff flac ogg opus mp4 mkv avi mov webm "
    "jpg jpeg gif webp tif tiff bmp eps html htm xml kmz gpx shp "
    "xls xlsx ods doc docx tsv npy npz mat h5 hdf hdf5 parquet feather pkl pickle yaml yml toml "
    "zip tar gz bz2 xz zst": "end the name in {usual}",
}


def check_suffix(path: Path, holds: str, usual: str) -> None:
    """Refuses an --output that is named as another kind of file than the text that it `holds`."""
    for suffixes, remedy in _OTHER_FILES.items():
        if path.suffix.lower()[1:] in suffixes.split():
            raise InputError(
                f"--output writes {holds}, and no {path.suffix} file: {remedy.format(usual=usual)}"
            )


def check_recording_suffix(path: Path) -> None:
    others = {*" ".join(_OTHER_FILES).split(), "csv", "json", "jsonl", "bits"} - {"1bit"}
    if path.suffix.lower()[1:] in others:
        raise InputError(f"--record writes signs, and no {path.suffix} file: end the name in .1bit")
