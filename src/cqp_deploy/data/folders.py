"""A file for each sample, in a folder for each class; and how such files are read if they are images."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from cqp_deploy.data.arrays import split_named
from cqp_deploy.data.dataset import Contents, Hints, Samples
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note
from cqp_deploy.support.progress import track

Listing = dict[str, list[tuple[Path, str | None]]]
"""For each split, its files with their classes."""
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm", ".tif", ".tiff", ".webp")
_IMAGE_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP")
_ONE_GREY = 16  # the spread of values that still counts as one ink


def visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))


def _subfolders(folder: Path) -> list[Path]:
    return [child for child in visible(folder) if child.is_dir()]


def list_samples(folder: Path, suffixes: tuple[str, ...]) -> Listing:
    def files(parent: Path, label: str | None) -> list[tuple[Path, str | None]]:
        return [(path, label) for path in visible(parent) if path.suffix.lower() in suffixes]

    def classes(parent: Path) -> list[tuple[Path, str | None]]:
        found = [item for child in _subfolders(parent) for item in files(child, child.name)]
        return found or files(parent, None)

    children = _subfolders(folder)
    splits = {split: child for child in children if (split := split_named(child.name))}
    # A lone folder called "train", among others, is more likely a class than a split.
    if not splits or (len(splits) == 1 < len(children) and files(min(splits.values()), None)):
        splits = {"train": folder}
    return {split: found for split, child in splits.items() if (found := classes(child))}


def _stacked(listing: Listing, read: Callable[[Path], NDArray[Any]]) -> dict[str, Samples]:
    first = next(iter(listing.values()))[0][0]
    shape = read(first).shape
    count = sum(map(len, listing.values()))
    limits.check_shape((count, *shape), "The folder", limits.MAX_DATA_ELEMENTS)
    splits = {}
    for split, found in listing.items():
        inputs = np.empty((len(found), *shape), dtype=np.uint8)
        for index, (path, _) in enumerate(track(found, f"Reading the {split} samples")):
            sample = read(path)
            if sample.shape != shape:
                raise InputError(
                    f"{path} has shape {sample.shape}, but {first} has {shape}.",
                    "Resize all samples to one size.",
                )
            inputs[index] = sample
        labels = [label for _, label in found]
        names = tuple(f"{label}/{path.name}" if label else path.name for path, label in found)
        splits[split] = Samples(inputs, None if labels[0] is None else np.array(labels), names)
    return splits


def read_images(listing: Listing, hints: Hints) -> Contents:
    """Images become height × width, or channels × height × width if any has colour."""
    paths = [path for found in listing.values() for path, _ in found]
    first = _rgba(paths[0])
    limits.check_shape((len(paths), *first.shape[1:]), "The folder", limits.MAX_DATA_ELEMENTS)
    coloured, transparent, shaded = hints.features == 3 * first[0].size, False, False
    for pixels in map(_rgba, paths):
        visible = pixels[:3, pixels[3] > 0]
        coloured = coloured or bool(np.ptp(visible, axis=0).any())
        if pixels[3].min() < 255:
            transparent = True
            shaded = shaded or bool(visible.size and np.ptp(visible) > _ONE_GREY)

    def read(path: Path) -> NDArray[np.uint8]:
        pixels = _rgba(path)
        colours, alpha = pixels[:3], pixels[3]
        if alpha.min() < 255:
            on_white = 255 - np.rint((255 - colours) * (alpha / 255)).astype(np.uint8)
            colours = on_white if shaded else np.stack([alpha] * 3)
        return colours if coloured else np.asarray(colours[0])

    notes = [Note("laid_on_white" if shaded else "white_strokes")] if transparent else []
    return Contents(_stacked(listing, read), full_scale=255.0, timed=False, notes=notes)


def _rgba(path: Path) -> NDArray[np.uint8]:
    limits.check_file(path, limits.MAX_TEXT_BYTES, "image")
    with limits.reading(path), Image.open(path, formats=_IMAGE_FORMATS) as image:
        limits.check_shape((*image.size, 3), str(path))
        if image.mode.startswith("I"):  # 16-bit grey, which a plain conversion would clip
            grey = np.asarray(image) // 257
            return np.stack([grey, grey, grey, np.full_like(grey, 255)]).astype(np.uint8)
        return np.asarray(ImageOps.exif_transpose(image).convert("RGBA")).transpose(2, 0, 1)
