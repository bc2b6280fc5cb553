"""The formats that are not read, so that each is refused by its name and not blamed for damage."""

import mimetypes
import re
from dataclasses import dataclass
from pathlib import Path

from cqp_deploy.support.errors import InputError

SAVE_AGAIN = "Save it as xlsx, CSV or .npz."
AS_EVENTS = "Save each recording as a structured .npy file with the fields t, x, y and p."
_AS_ARRAYS = "Load it with its own library, and save the samples and their labels as x and y in an .npz file."
_AS_WAV = "Convert it to WAV."
_AS_PNG = "Convert it to PNG or TIFF."
_UNPACK = "Unpack it."
_HEAD_BYTES = 512
_OTHER_TEXT = (".json", ".jsonl", ".svg", ".hea")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class _Format:
    """`start` is a pattern for a file's first bytes, which no table's header should fit."""

    name: str
    remedy: str
    suffixes: str
    start: bytes = b"(?!)"


_FORMATS = (
    _Format("FLAC sound", _AS_WAV, ".flac", rb"fLaC[\x00\x80]"),
    _Format("MP3 sound", _AS_WAV, ".mp3", rb"ID3[\x02-\x04]\x00"),
    _Format("Ogg sound", _AS_WAV, ".ogg .oga .opus", rb"OggS\x00"),
    _Format("AIFF sound", _AS_WAV, ".aif .aiff .aifc", rb"FORM....AIF"),
    _Format("AAC sound", _AS_WAV, ".m4a .aac", rb"....ftypM4A"),
    _Format("NIST SPHERE sound", _AS_WAV, ".sph", rb"NIST_1A\n"),
    _Format("a HEIC image", _AS_PNG, ".heic .heif", rb"....ftyp(hei|mif1)"),
    _Format("an AVIF image", _AS_PNG, ".avif", rb"....ftypavi"),
    _Format("a JPEG 2000 image", _AS_PNG, ".jp2 .j2k", rb"\x00\x00\x00\x0cjP  "),
    _Format("an OpenEXR image", _AS_PNG, ".exr", rb"v/1\x01"),
    _Format("an SVG drawing", _AS_PNG, ".svg"),
    _Format("a DICOM image", _AS_PNG, ".dcm .dicom", rb".{128}DICM\x02\x00"),
    _Format("a NIfTI image", _AS_ARRAYS, ".nii .nii.gz", rb".{344}n[+i]1\x00"),
    _Format("a FITS image", _AS_ARRAYS, ".fits .fit", rb"SIMPLE  = {20}T"),
    _Format("an MP4 or QuickTime video", _AS_ARRAYS, ".mp4 .mov", rb"\x00...ftyp"),
    _Format("an AVI video", _AS_ARRAYS, ".avi", rb"RIFF....AVI "),
    _Format("a Matroska or WebM video", _AS_ARRAYS, ".mkv .webm", rb"\x1a\x45\xdf\xa3"),
    _Format("a MATLAB file", SAVE_AGAIN, ".mat", rb"MATLAB \d\.\d"),
    _Format("a rosbag", AS_EVENTS, ".bag .mcap .db3", rb"#ROSBAG V|\x89MCAP"),
    _Format("an Event Stream file", AS_EVENTS, ".es", rb"Event Stream[\x00-\x08]"),
    _Format("a SLAYER spike file", AS_EVENTS, ".bs1 .bs3"),
    _Format("an EDF recording", _AS_ARRAYS, ".edf", rb"0 {7}.{160}(\d\d\.\d\d\.\d\d){2}"),
    _Format("a BDF recording", _AS_ARRAYS, ".bdf", rb"\xffBIOSEMI"),
    _Format("a GDF recording", _AS_ARRAYS, ".gdf", rb"GDF \d\.\d"),
    _Format("an MNE recording (FIF)", _AS_ARRAYS, ".fif"),
    _Format("a WFDB recording", _AS_ARRAYS, ".hea"),
    _Format("a NetCDF file", _AS_ARRAYS, ".nc", rb"CDF[\x01\x02\x05]"),
    _Format("a TFRecord file", _AS_ARRAYS, ".tfrecord .tfrecords"),
    _Format("a safetensors file", _AS_ARRAYS, ".safetensors"),
    _Format("a PyTorch file", _AS_ARRAYS, ".pt .pth"),
    _Format("a pickle, and loading one could run code", SAVE_AGAIN, ".pkl .pickle .joblib"),
    _Format("an Arrow or Feather file", SAVE_AGAIN, ".arrow .feather", rb"ARROW1\x00"),
    _Format("an SQLite database", SAVE_AGAIN, ".sqlite", rb"SQLite format 3\x00"),
    _Format("a JSON file", SAVE_AGAIN, ".json .jsonl"),
    _Format("a PDF document", SAVE_AGAIN, "", rb"%PDF-\d"),
    _Format(
        "an old Excel file (xls), or one with a password", SAVE_AGAIN, "", rb"\xd0\xcf\x11\xe0"
    ),
    _Format("a tar archive", _UNPACK, ".tar", rb".{257}ustar[\x00 ]"),
    _Format("a 7z archive", _UNPACK, ".7z", rb"7z\xbc\xaf"),
    _Format("a RAR archive", _UNPACK, ".rar", rb"Rar!\x1a"),
    _Format("compressed with gzip", _UNPACK, ".gz .tgz", rb"\x1f\x8b\x08[\x00-\x1f]"),
    _Format("compressed with bzip2", _UNPACK, ".bz2", rb"BZh\d1AY&SY"),
    _Format("compressed with xz", _UNPACK, ".xz", rb"\xfd7zXZ"),
    _Format("compressed with Zstandard", _UNPACK, ".zst", rb"\x28\xb5\x2f\xfd"),
)
_BY_SUFFIX = {suffix: each for each in _FORMATS for suffix in each.suffixes.split()}
_MEDIA = {"audio": _AS_WAV, "image": _AS_PNG, "video": _AS_ARRAYS}
_KNOWN_TYPES = mimetypes.MimeTypes()  # Python's own list, which is the same on every machine


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def refuse_by_content(path: Path) -> None:
    """Whatever the file is called."""
    head = head_of(path)
    _refuse(path, next((x for x in _FORMATS if re.match(x.start, head, re.DOTALL)), None))


def refuse_by_name(path: Path) -> None:
    """By its content, or else by its suffix."""
    if path.is_file() and path.suffix.lower() != ".gz":  # its name says more, as in scan.nii.gz
        refuse_by_content(path)
    _refuse(path, _by_suffix(path))


def refuse_unless_text(path: Path) -> None:
    """For a file that no reader knows, before it is tried as a table."""
    head = head_of(path)
    # A recording with no header may begin like these, so only here are two bytes enough.
    for start, suffix in ((rb"\x80[\x02-\x05]", ".pkl"), (rb"\x1f\x8b", ".gz")):
        if re.match(start, head):
            _refuse(path, _by_suffix(path.with_suffix(suffix)))
    # A table is read whatever it is called, and some that are called .mat are plain text.
    is_plain = not re.search(rb"[\x00-\x08]", head) and path.suffix.lower() not in _OTHER_TEXT
    (refuse_by_content if is_plain else refuse_by_name)(path)
    is_wide_text = (
        head.startswith((b"\xff\xfe", b"\xfe\xff")) or path.suffix.lower() in _TEXT_SUFFIXES
    )
    if not is_wide_text and re.search(rb"[\x01-\x08\x0e-\x19]", head):
        raise InputError(
            f"{path} is a binary file, in a format that cqp-deploy does not know.", _AS_ARRAYS
        )


def is_named_format(path: Path) -> bool:
    return _by_suffix(path) is not None


def _by_suffix(path: Path) -> _Format | None:
    last_two = "".join(path.suffixes[-2:]).lower()
    if found := _BY_SUFFIX.get(last_two) or _BY_SUFFIX.get(path.suffix.lower()):
        return found
    media = _KNOWN_TYPES.types_map[True].get(path.suffix.lower(), "").partition("/")[0]
    return (
        _Format(f"{path.suffix[1:].upper()} {media}", _MEDIA[media], "")
        if media in _MEDIA
        else None
    )


def _refuse(path: Path, found: _Format | None) -> None:
    if found:
        raise InputError(f"{path} is {found.name}. That format is not read as data.", found.remedy)
