"""From a pattern and its weights to single synapses.

This file needs only NumPy and SciPy, since every bundle carries a copy. A pattern is given as the
dict that network.json holds for it. Neurons and kernels are in PyTorch's order.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]
Description = dict[str, Any]


def unroll(pattern: Description, weight: Array) -> Any:
    """A CSR matrix of targets × sources, without the zeros."""
    if pattern["kind"] == "dense":
        matrix = scipy.sparse.csr_matrix(weight)
    elif pattern["kind"] == "one-to-one":
        matrix = scipy.sparse.diags(weight.ravel(), format="csr", dtype=weight.dtype)
    elif pattern["kind"] == "conv":
        matrix = _unrolled_kernel(pattern, weight)
    else:
        windows = window_numbers(pattern)
        sources = np.flatnonzero(windows >= 0)
        pooling = scipy.sparse.csr_matrix(
            (np.ones(len(sources), weight.dtype), (windows[sources], sources)),
            shape=(windows.max() + 1, len(windows)),
        )
        matrix = unroll(pattern["inner"], weight) @ pooling
        matrix.sort_indices()
    matrix.eliminate_zeros()
    return matrix


def window_numbers(pooled: Description) -> Array:
    """For each source of a pooling, the window that it lies in, or −1 if it is dropped."""
    channels, height, width = pooled["source_shape"]
    rows, columns = pooled["size"]
    grid = (channels, height // rows, width // columns)
    inside = np.arange(math.prod(grid)).reshape(grid).repeat(rows, axis=1).repeat(columns, axis=2)
    dropped = ((0, 0), (0, height % rows), (0, width % columns))
    return np.pad(inside, dropped, constant_values=-1).ravel()


def as_one_kernel(pattern: Description, weight: Array) -> tuple[Description, Array]:
    """A convolution with any pooling before it folded into a larger kernel."""
    if pattern["kind"] == "conv":
        return pattern, weight
    inner, size = pattern["inner"], np.array(pattern["size"])
    window = {key: np.array(pair) for key, pair in inner["window"].items()}
    dilated = np.zeros(
        (*weight.shape[:2], *(window["dilation"] * (window["kernel"] - 1) + 1)), weight.dtype
    )
    dilated[:, :, :: window["dilation"][0], :: window["dilation"][1]] = weight
    kernel = dilated.repeat(size[0], axis=2).repeat(size[1], axis=3)
    folded = {
        "kernel": kernel.shape[2:],
        "stride": tuple((window["stride"] * size).tolist()),
        "padding": tuple((window["padding"] * size).tolist()),
        "dilation": (1, 1),
    }
    return inner | {"source_shape": pattern["source_shape"], "window": folded}, kernel


def ungrouped(kernel: Array, groups: int) -> Array:
    """The same kernel with zeros between the groups."""
    full = np.zeros((len(kernel), groups, *kernel.shape[1:]), kernel.dtype)
    rows = np.arange(len(kernel))
    full[rows, rows // (len(kernel) // groups)] = kernel
    return full.reshape(len(kernel), -1, *kernel.shape[2:])


def _unrolled_kernel(pattern: Description, weight: Array) -> Any:
    channels, height, width = pattern["source_shape"]
    rows, columns = (
        _taps(
            size, *(pattern["window"][k][axis] for k in ("kernel", "stride", "padding", "dilation"))
        )
        for axis, size in enumerate((height, width))
    )
    # The axes are the target's row and column, and the kernel's channel, row and column.
    rows, columns = rows[:, None, None, :, None], columns[None, :, None, None, :]
    planes = np.arange(weight.shape[1])[:, None, None] * height * width
    targets = len(rows) * columns.shape[1]
    sources = (planes + rows * width + columns).reshape(targets, -1).astype(np.int32)
    in_image = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width) & (planes >= 0)
    in_image = in_image.reshape(targets, -1)
    values, indices, counts = [], [], []
    for channel, kernel in enumerate(weight.reshape(len(weight), -1)):
        group = channel // (len(weight) // pattern["groups"])
        present = in_image & (kernel != 0)
        values.append(np.broadcast_to(kernel, present.shape)[present])
        indices.append(sources[present] + np.int32(group * weight.shape[1] * height * width))
        counts.append(present.sum(axis=1))
    starts = np.concatenate([[0], *counts]).cumsum()
    return scipy.sparse.csr_matrix(
        (np.concatenate(values), np.concatenate(indices), starts),
        shape=(len(weight) * targets, channels * height * width),
    )


def _taps(size: int, kernel: int, stride: int, padding: int, dilation: int) -> Array:
    """Along one axis, targets × kernel: the source that each tap reads. It may lie in the padding."""
    first = np.arange(-padding, size + padding - dilation * (kernel - 1), stride)
    return first[:, None] + dilation * np.arange(kernel)
