"""Compare the weights and delays that Lava's running processes held with our own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch

from cqp_deploy.backends.lava.verify.lava_run import Array, Held, LavaRun
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.connections import Connection
from cqp_deploy.ir.geometry import Window
from cqp_deploy.ir.graph import aligned
from cqp_deploy.ir.patterns import Conv
from cqp_deploy.ir.unrolling import as_one_kernel, ungrouped, unroll

FanOut = list[dict[str, Array]]
"""For each layer and each connection into it, how many synapses leave each source."""

_GEOMETRY = ("stride", "padding", "dilation")


def compare_synapses(chip: ChipNetwork, run: LavaRun) -> tuple[int, FanOut]:
    """How many of Lava's synapses differ in weight or delay, and how many leave each source there."""
    differing, fan_out = 0, []
    for index, layer in enumerate(aligned(chip.layers, chip.stream)):
        counts = {}
        for key, connection in zip(layer.keys, layer.incoming, strict=True):
            held = run.synapses(index, key)
            wrong, counts[key] = _as_kernels(connection, held) or _as_matrices(connection, held)
            differing += wrong
        fan_out.append(counts)
    return differing, fan_out


def _as_kernels(connection: Connection, held: Sequence[Held]) -> tuple[int, Array] | None:
    """A kernel can stand for a billion synapses, so it is not unrolled if Lava slides it as we do."""
    if not (connection.shared and held):
        return None
    pattern, ours = as_one_kernel(
        connection.pattern.description(), connection.weight.numpy() * 2.0**connection.exponent
    )
    ours, shape = ungrouped(ours, pattern["groups"]), connection.pattern.source_shape
    theirs, window = np.zeros_like(ours), pattern["window"]
    for part in held:
        written = _whole_channels(part["targets"], connection.pattern.target_shape)
        read = _whole_channels(part["sources"], shape)
        if "kernel" not in part or written is None or read is None:
            return None
        slides_alike = all(tuple(part[name]) == tuple(window[name]) for name in _GEOMETRY)
        kernel = ungrouped(part["kernel"], int(part["groups"]))
        sizes = (*kernel.shape, *part["source_shape"][1:])
        if not slides_alike or sizes != (len(written), len(read), *ours.shape[2:], *shape[1:]):
            return None
        theirs[np.ix_(written, read)] += kernel
    one = Conv(shape, 1, Window(**window))

    def fan_out(present: Array) -> Array:
        """Every target channel reads the same places, so they are counted together."""
        counts = torch.from_numpy(present.sum(axis=0, keepdims=True)).double()
        return one.spread(counts, counts.new_ones(one.targets)).round().long().numpy()

    return int(fan_out(ours != theirs).sum()), fan_out(theirs != 0)


def _whole_channels(neurons: Array, shape: tuple[int, ...]) -> Array | None:
    """The channels that `neurons` are, if they are whole ones with their places in order."""
    places = shape[1] * shape[2]
    channels = np.unique(neurons // places)
    is_whole = np.array_equal(neurons, (channels[:, None] * places + np.arange(places)).ravel())
    return channels if is_whole else None


def _as_matrices(connection: Connection, held: Sequence[Held]) -> tuple[int, Array]:
    ours = connection.pattern.synapses(connection.weight * 2.0**connection.exponent)
    theirs = late = scipy.sparse.csr_matrix(ours.shape, dtype=np.float32)
    for part in held:
        weights = _weights(part)
        theirs = theirs + _in_place(weights, part, ours.shape)
        if "delays" in part:
            delays = scipy.sparse.csr_matrix(
                (part["delays"], part["indices"], part["starts"]), weights.shape
            )
            late = late + _in_place(delays, part, ours.shape)
    wrong = ours != theirs
    if late.nnz or connection.delay.longest or connection.wait:
        wrong += _delays(connection, ours) != late
    return int(wrong.nnz), theirs.getnnz(axis=0)


def _weights(part: Held) -> Any:
    """One process's, as a sparse matrix of its own targets × its own sources."""
    if "kernel" not in part:
        values = part["weights"] * np.float32(2.0 ** int(part["exponent"]))
        shape = len(part["targets"]), len(part["sources"])
        return scipy.sparse.csr_matrix((values, part["indices"], part["starts"]), shape)
    pattern = {
        "kind": "conv",
        "source_shape": part["source_shape"],
        "groups": int(part["groups"]),
        "window": {name: part[name] for name in _GEOMETRY} | {"kernel": part["kernel"].shape[2:]},
    }
    return unroll(pattern, part["kernel"].astype(np.float32))


def _in_place(matrix: Any, part: Held, shape: tuple[int, int]) -> Any:
    """With the rows and columns of the whole connection."""
    ends = part["targets"], part["sources"]
    if all(np.array_equal(own, np.arange(size)) for own, size in zip(ends, shape, strict=True)):
        return matrix
    own = matrix.tocoo()
    return scipy.sparse.csr_matrix((own.data, (ends[0][own.row], ends[1][own.col])), shape)


def _delays(connection: Connection, synapses: Any) -> Any:
    """A sparse matrix like `synapses`, with all the steps that each is late."""
    found = synapses.tocoo(copy=True)
    found.data = connection.delay.of_synapses(found) + connection.wait
    return found.tocsr()
