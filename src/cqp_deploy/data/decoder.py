"""Run as a program: decode files with libraries that may crash or loop on a damaged one.

Each line of input names a decoder and a file. Each answer is its length, and then an .npz file.
"""

import io
import json
import math
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_Arrays = dict[str, Any]


def aedat4(path: str) -> _Arrays:
    import aedat

    decoder = aedat.Decoder(path)
    streams = sorted(decoder.id_to_stream().items())
    found: _Arrays = {"streams": np.array([stream["type"] for _, stream in streams], str)}
    for number, stream in streams:
        if stream["type"] == "events":
            packets = [each["events"] for each in decoder if each["stream_id"] == number]
            events = np.concatenate(packets) if packets else None
            for name, field in zip("txyp", ("t", "x", "y", "on"), strict=True):
                found[name] = np.zeros(0, int) if events is None else events[field]
            return found | {"size": (stream["height"], stream["width"])}
    return found


def prophesee(path: str, encoding: str, start: int) -> _Arrays:
    from expelliarmus import Wizard

    # expelliarmus would take a first event that begins with "%" for a line of the header.
    # In EVT 2, a word that holds no event keeps the two apart.
    suffix, apart = (".dat", b"") if encoding == "dat" else (".raw", b"\x00\x00\x00\xe0")
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as work:
        copy = Path(work) / f"events{suffix}"
        copy.write_bytes(b"%\n" + apart + Path(path).read_bytes()[start:])
        events = Wizard(encoding).read(copy)
    return {name: np.zeros(0, int) if events is None else events[name] for name in "txyp"}


def wav(path: str) -> _Arrays:
    import soundfile

    try:
        file = soundfile.SoundFile(os.fsencode(path))
    except soundfile.LibsndfileError as error:
        if "unimplemented" not in error.error_string:
            raise ValueError(error.error_string) from error
        from scipy.io import wavfile  # for whole numbers of more than 32 bits

        rate, values = wavfile.read(path)
        return {"values": np.float32(values.reshape(len(values), -1) / 2.0**63), "rate": rate}
    with file:
        _check_size((file.frames, file.channels))
        values = file.read(file.frames, dtype="float32", always_2d=True)
        return {"values": values, "rate": file.samplerate}


def png(path: str) -> _Arrays:
    import imagecodecs

    pixels = np.atleast_3d(imagecodecs.png_decode(Path(path).read_bytes()))
    return {"pixels": pixels.transpose(2, 0, 1)[None], "has_alpha": pixels.shape[2] in (2, 4)}


def tiff(path: str) -> _Arrays:
    """Frames × channels × height × width. A thumbnail is no frame."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        first: Any = file.pages[0]
        pages: list[Any] = [page for page in file.pages if page.shape == first.shape]
        _check_size((len(pages), *first.shape))
        planes, _, height, width, channels = first.shaped
        pixels = np.stack([page.asarray() for page in pages])
        pixels = pixels.reshape(len(pages), planes, -1, height, width, channels)
        pixels = pixels.transpose(0, 2, 1, 5, 3, 4).reshape(-1, planes * channels, height, width)
        if first.photometric == tifffile.PHOTOMETRIC.PALETTE:
            pixels = first.colormap[:, pixels[:, 0]].swapaxes(0, 1)
        if first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
            pixels = 2**first.bitspersample - 1 - pixels
        # Writers call any fourth band alpha. In floats it is a measurement, like the others.
        has_alpha = any(first.extrasamples[-1:]) and pixels.shape[1] in (2, 4)
        return {
            "pixels": pixels,
            "has_alpha": has_alpha and pixels.dtype.kind == "u",
            "orientation": int(first.tags.valueof("Orientation", 1)),
            "other_pages": sum(not getattr(x, "is_reduced", 0) for x in file.pages) - len(pages),
        }


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > int(sys.argv[2]):
        raise ValueError(f"it declares {math.prod(shape):,} values, which is over the limit")


def _answer(decoder: str, *arguments: Any) -> _Arrays:
    decoders: dict[str, Any] = {each.__name__: each for each in (aedat4, prophesee, wav, png, tiff)}
    try:
        return dict(decoders[decoder](*arguments))
    except ImportError as error:
        return {"missing": str(error)}
    except Exception as error:
        return {"error": " ".join(str(error).split())[:200] or type(error).__name__}


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # what a library prints must not mix with the answers
        for line in sys.stdin:
            np.savez(packed := io.BytesIO(), **_answer(*json.loads(line)))
            answers.write(len(packed.getvalue()).to_bytes(8, "little") + packed.getvalue())
            answers.flush()
