"""Images of any depth. They become height × width, or channels × height × width if any has colour."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, ImageSequence

from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.decoding import Decoder
from cqp_deploy.data.findings import Findings
from cqp_deploy.data.folders import File, Listing, files_of, stacked, training_part
from cqp_deploy.data.formats import head_of, refuse_by_content
from cqp_deploy.ir.binning import Binning, Depth
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_SUFFIXES = re.compile(r"\.(png|jpe?g|jfif|bmp|gif|p[bgp]m|tiff?|webp)", re.IGNORECASE)
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP")
_TIFF_STARTS = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_BITS_TAG, _SAMPLES_TAG, _FORMAT_TAG = 258, 277, 339
_ONE_GREY = 16  # the spread of values that still counts as one ink
_BYTES = Depth(pixels="uint8", white=255)
_USUAL_BITS = (8, 10, 12, 14, 16, 20, 24, 32, 64)
_BEYOND_WHITE = 1.5


@dataclass(frozen=True, eq=False)
class _Picture:
    """`colours` is frames × channels × height × width. `alpha` has one channel, in 0..1."""

    colours: NDArray[Any]
    alpha: NDArray[Any] | None = None
    other_pages: int = 0


@dataclass(frozen=True)
class _Traits:
    pixels: str
    peak: float
    frames: int
    area: int
    is_coloured: bool
    is_transparent: bool
    spread: float


def is_image(path: Path) -> bool:
    return bool(_SUFFIXES.fullmatch(path.suffix))


def read_images(listing: Listing, hints: Hints) -> Contents:
    files = files_of(listing)
    findings = Findings(len(files))
    with Decoder() as decoder:
        first = _picture(files[0].path, decoder).colours
        limits.check_shape((len(files), *first.shape[2:]), "The folder", limits.MAX_DATA_ELEMENTS)
        traits = {file: _traits(_picture(file.path, decoder)) for file in files}
        all_traits, training = list(traits.values()), [traits[x] for x in training_part(listing)]
        depth = _depth(training, hints)
        whites = {x: _white(x, training, all_traits) for x in {each.pixels for each in all_traits}}
        whites[depth.pixels] = depth.white
        is_coloured = any(x.is_coloured or hints.features == 3 * x.area for x in all_traits)
        transparent = [each for each in all_traits if each.is_transparent]
        is_shaded = any(x.spread > _ONE_GREY / 255 * whites[x.pixels] for x in transparent)
        frames = _frames_to_read(all_traits, hints)

        def read(file: File) -> NDArray[Any]:
            picture = _picture(file.path, decoder)
            if left := len(picture.colours) + picture.other_pages - frames:
                findings.add(file.name, Note("frames_unread", left=left))
            white = whites[traits[file].pixels]
            colours = _opaque(picture, white, is_shaded)[:frames]
            colours = _in_depth(colours, white, depth, file.name, findings)
            if is_coloured and colours.shape[1] == 1:
                colours = colours.repeat(3, axis=1)
            colours = colours if is_coloured else colours[:, 0]
            return colours if frames > 1 else np.asarray(colours[0])

        splits = stacked(listing, read)
    notes = [Note("laid_on_white" if is_shaded else "white_strokes")] if transparent else []
    size = splits[next(iter(splits))].inputs[0].size
    timed = frames > 1 and hints.features != size and hints.encoding in (None, "spikes")
    if frames > 1:
        notes.append(Note("frames_as_steps" if timed else "frames_as_channels", frames=frames))
    has_scale = not depth.pixels.startswith("float") or depth.white in (1, 255)
    if depth != _BYTES:
        _refuse_event_flags(hints)
        pixels, top = depth.pixels, depth.white
        notes.append(Note("deep_images" if has_scale else "raw_images", pixels=pixels, white=top))
    return Contents(
        splits,
        full_scale=depth.white if has_scale else None,
        timed=timed,
        notes=[*notes, *findings.notes],
        binning=None if depth == _BYTES else Binning(depth=depth),
        doubts=findings.doubts,
    )


def _refuse_event_flags(hints: Hints) -> None:
    if hints.binning and hints.binning.model_copy(update={"depth": None}) != Binning():
        raise InputError(
            "The data is images, but the model or a flag is for event recordings or sound.",
            "Pass such recordings, or leave the flag out.",
        )


def _depth(training: list[_Traits], hints: Hints) -> Depth:
    """The model's own, if it is one of ours; and else that of most training images."""
    if hints.binning and hints.binning.depth:
        return hints.binning.depth
    pixels = Counter(each.pixels for each in training).most_common(1)[0][0]
    if hints.sample_shape or pixels == _BYTES.pixels:
        return _BYTES
    return Depth(pixels=pixels, white=_white(pixels, training, training))


def _white(pixels: str, training: list[_Traits], others: list[_Traits]) -> float:
    """Cameras of 10 or 12 bits write 16-bit files, so the largest value tells more than the type."""
    peaks = [[x.peak for x in each if x.pixels == pixels] for each in (training, others)]
    peak = max(peaks[0] or peaks[1])
    if not pixels.startswith("float"):
        return float(next(2**bits - 1 for bits in _USUAL_BITS if peak <= 2**bits))
    return float(next((white for white in (1, 255) if white / 4 < peak <= white), peak or 1))


def _frames_to_read(traits: list[_Traits], hints: Hints) -> int:
    """All, if each image has as many, unless the model takes a single still image."""
    frames, area = traits[0].frames, traits[0].area
    takes_one = hints.encoding not in (None, "spikes") and hints.features in (area, 3 * area)
    return 1 if takes_one or any(each.frames != frames for each in traits) else frames


def _opaque(picture: _Picture, white: float, is_shaded: bool) -> NDArray[Any]:
    colours, alpha = picture.colours, picture.alpha
    if alpha is None:
        return colours
    if is_shaded:
        return np.asarray(white - np.rint((white - colours) * alpha), colours.dtype)
    return np.asarray(np.broadcast_to(np.rint(white * alpha), colours.shape), colours.dtype)


def _in_depth(
    colours: NDArray[Any], white: float, depth: Depth, name: str, findings: Findings
) -> NDArray[Any]:
    pixels = colours.dtype.name
    if depth == _BYTES and pixels == "uint16":
        # A model of 8 bits may have been trained on such files, with just this division.
        findings.add(
            name, Note("cut_to_bytes", levels=int(white) // 257 + 1), is_doubt=white < 2**16 - 1
        )
        return np.asarray(colours // 257, np.uint8)
    if pixels != depth.pixels:
        is_sure = pixels == "uint8" or white in (1, 2**16 - 1)
        findings.add(
            name,
            Note("depth_changed", pixels=pixels, white=white, own=depth.white),
            is_doubt=not is_sure,
        )
        colours = colours.astype(np.float64) * (depth.white / white)
    if (peak := _peak(colours)) > _BEYOND_WHITE * depth.white:
        findings.add(name, Note("beyond_white", peak=peak, white=depth.white))
    if depth != _BYTES:
        return colours.astype(np.float32)
    if pixels != "uint8" and not (colours >= 0).all():
        findings.add(name, Note("pixels_clipped"))
    return (
        colours if pixels == "uint8" else np.rint(np.nan_to_num(colours).clip(0, 255)).astype("u1")
    )


def _peak(colours: NDArray[Any]) -> float:
    if colours.dtype.kind == "u":
        return float(colours.max())
    return float(np.abs(colours[np.isfinite(colours)], dtype=float).max(initial=0))


def _traits(picture: _Picture) -> _Traits:
    colours, alpha = picture.colours, picture.alpha
    frames, channels, *size = colours.shape
    seen = colours.swapaxes(0, 1)
    seen = seen if alpha is None else seen[:, alpha[:, 0] > 0]
    is_coloured = channels > 1 and (channels != 3 or bool((seen != seen[:1]).any()))
    spread = float(np.ptp(seen)) if alpha is not None and seen.size else 0
    kind, peak = colours.dtype.name, _peak(colours)
    return _Traits(kind, peak, frames, math.prod(size), is_coloured, alpha is not None, spread)


def _picture(path: Path, decoder: Decoder) -> _Picture:
    """Pillow would cut deep colours to 8 bits, and opens few kinds of deep TIFF."""
    limits.check_file(path, limits.MAX_TEXT_BYTES, "image")
    head = head_of(path)
    if head.startswith(_TIFF_STARTS) and not _is_plain_tiff(path):
        return _decoded(decoder.decode("tiff", path), path)
    try:
        with limits.reading(path), Image.open(path, formats=_FORMATS) as image:
            frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a preview
            limits.check_shape((frames, *image.size, 3), str(path))
            if image.format == "PNG" and head[24] == 16 and not image.mode.startswith("I"):
                return _decoded(decoder.decode("png", path), path)
            if head.startswith(b"P6") and _has_deep_values(image):
                raise InputError(
                    f"{path} is a colour PPM of more than 8 bits. That format is not read as data.",
                    "Convert it to PNG or TIFF.",
                )
            return _from_pillow(image, frames)
    except InputError as error:
        refuse_by_content(path)
        if re.match("Unsupported|cannot identify|conversion", reason := str(error.__cause__)):
            raise InputError(
                f"{path} is no image of a kind that is read ({reason}).",
                "If it opens elsewhere, save it as PNG or TIFF. If not, copy it again.",
            ) from error
        raise


def _has_deep_values(image: Any) -> bool:
    _, _, _, arguments = image.tile[0]
    return isinstance(arguments[-1], int) and arguments[-1] > 255


def _is_plain_tiff(path: Path) -> bool:
    try:
        with Image.open(path, formats=["TIFF"]) as image:
            tags = getattr(image, "tag_v2", {})
            has_all_bands = len(image.getbands()) == tags.get(_SAMPLES_TAG, 1)
            is_unsigned = set(tags.get(_FORMAT_TAG, (1,))) == {1}
            return has_all_bands and is_unsigned and max(tags.get(_BITS_TAG, (1,))) <= 8
    except Exception:  # tifffile reads it, or says what is wrong
        return False


def _from_pillow(image: Image.Image, count: int) -> _Picture:
    size, frames, other_pages = image.size, [], 0
    for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
        if frame.size != size:
            other_pages += not getattr(frame, "tag_v2", {}).get(254, 0) & 1  # unless a thumbnail
            continue
        upright = ImageOps.exif_transpose(frame)
        if upright.mode.startswith(("I", "F")):
            frames.append(np.asarray(upright, "f4" if upright.mode == "F" else "u2")[None])
        else:
            frames.append(np.asarray(upright.convert("RGBA")).transpose(2, 0, 1))
    return _with_alpha(np.stack(frames), len(frames[0]) == 4, other_pages)


def _decoded(found: dict[str, NDArray[Any]], path: Path) -> _Picture:
    pixels, orientation = found["pixels"], int(found.get("orientation", 1))
    if pixels.dtype.kind not in "biuf" or not pixels.size:
        raise InputError(f"{path} has no pixels of real numbers.", "Save real values.")
    pixels = pixels.swapaxes(2, 3) if orientation > 4 else pixels
    pixels = pixels[..., ::-1] if orientation in (2, 3, 6, 7) else pixels
    pixels = pixels[..., ::-1, :] if orientation in (3, 4, 7, 8) else pixels
    with np.errstate(over="ignore"):
        pixels = pixels.astype({"f": "f4", "b": "u1"}.get(pixels.dtype.kind, pixels.dtype))
    return _with_alpha(pixels, bool(found["has_alpha"]), int(found.get("other_pages", 0)))


def _with_alpha(pixels: NDArray[Any], has_alpha: bool, other_pages: int) -> _Picture:
    if not has_alpha:
        return _Picture(pixels, None, other_pages)
    alpha = pixels[:, -1:] / np.iinfo(pixels.dtype).max
    return _Picture(pixels[:, :-1], alpha if alpha.min() < 1 else None, other_pages)
