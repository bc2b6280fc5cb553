"""Image files."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.folders import Listing, stack_samples
from cqp_deploy.support.limits import (
    MAX_DATA_ELEMENTS,
    MAX_TEXT_BYTES,
    check_file,
    check_shape,
    reading,
)

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm", ".tif", ".tiff", ".webp")
_IMAGE_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP")
_ONE_GREY = 16  # the spread of values that still counts as one ink
_NOTES = {
    "strokes": "Transparent images with one grey ink were read as white strokes on black.",
    "on white": "Transparent images were laid on white.",
}


def read_images(listing: Listing, hints: Hints) -> Contents:
    """Images become height × width, or channels × height × width if any has colour."""
    paths = [path for found in listing.values() for path, _ in found]
    first = _rgba(paths[0])
    check_shape((len(paths), *first.shape[1:]), "The folder", MAX_DATA_ELEMENTS)
    coloured, transparent, shaded = hints.features == 3 * first[0].size, False, False
    for pixels in map(_rgba, paths):
        visible = pixels[:3, pixels[3] > 0]
        coloured = coloured or bool(np.ptp(visible, axis=0).any())
        if pixels[3].min() < 255:
            transparent = True
            shaded = shaded or bool(visible.size and np.ptp(visible) > _ONE_GREY)
    background = "on white" if shaded else "strokes"

    def read(path: Path) -> NDArray[np.uint8]:
        pixels = _rgba(path)
        colours, alpha = pixels[:3], pixels[3]
        if alpha.min() < 255:
            on_white = 255 - np.rint((255 - colours) * (alpha / 255)).astype(np.uint8)
            colours = on_white if shaded else np.stack([alpha] * 3)
        return colours if coloured else np.asarray(colours[0])

    notes = (_NOTES[background],) if transparent else ()
    return Contents.of(stack_samples(listing, read), full_scale=255.0, timed=False, notes=notes)


def _rgba(path: Path) -> NDArray[np.uint8]:
    check_file(path, MAX_TEXT_BYTES, "image")
    with reading(path), Image.open(path, formats=_IMAGE_FORMATS) as image:
        check_shape((*image.size, 3), str(path))
        if image.mode.startswith("I"):  # 16-bit grey, which a plain conversion would clip
            grey = np.asarray(image) // 257
            return np.stack([grey, grey, grey, np.full_like(grey, 255)]).astype(np.uint8)
        return np.asarray(ImageOps.exif_transpose(image).convert("RGBA")).transpose(2, 0, 1)
