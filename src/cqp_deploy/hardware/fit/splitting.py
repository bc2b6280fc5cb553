"""Cut one layer into the tiles that cores hold."""

from bisect import bisect_left

from cqp_deploy.hardware.fit.resources import Demand, Usage, core_limits
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.geometry import Tile, as_grid, is_spatial


def split_layer(demand: Demand, target: Target, parts: list[range]) -> tuple[Tile, ...]:
    """No core holds channels of two `parts`."""
    split = _boxes if is_spatial(demand.shape) else _runs
    return tuple(tile for part in parts for tile in split(demand, target, part))


def _runs(demand: Demand, target: Target, part: range) -> tuple[Tile, ...]:
    """Fill each core in turn with as many neurons as it takes."""
    limits = core_limits(target)
    fill = target.core.synapse_fill.value if target.core.synapse_fill else 1.0
    filled: Usage = {**limits, "synapse_words": int(limits["synapse_words"] * fill)}

    def core_from(start: int) -> Tile:
        within = _attainable(demand.usage(Tile(range(start, start + 1))), limits, filled)

        def overfull(count: int) -> bool:
            return exceeds(demand.usage(Tile(range(start, start + count))), within)

        # Doubling first keeps each trial near the core's own size, however large the layer is.
        fits, most = 1, min(part.stop - start, limits["neurons"])
        while 2 * fits < most and not overfull(2 * fits):
            fits *= 2
        more = bisect_left(range(fits + 1, min(2 * fits, most) + 1), True, key=overfull)
        return Tile(range(start, start + fits + more))

    tiles = [core_from(part.start)]
    while (start := tiles[-1].channels.stop) < part.stop:
        tiles.append(core_from(start))
    return tuple(tiles)


def _boxes(demand: Demand, target: Target, part: range) -> tuple[Tile, ...]:
    """Equal boxes, by the rule that Intel's compiler shows for convolutions."""
    limits, grid = core_limits(target), as_grid(demand.shape)
    most, channels, rows = max(1, limits["neurons"] - 1), len(part), grid[1]

    def kernels_overflow(count: int) -> bool:
        words = sum(synapses.kernel_words(count, demand.form) for synapses in demand.incoming)
        return words > limits["synapse_words"]

    while channels > 1 and (channels > most or kernels_overflow(channels)):
        channels = _half(channels)
    while channels * rows > most:
        rows = _half(rows)
    box = [channels, rows, 1 << (most // (channels * rows)).bit_length() - 1]
    # Intel's published cases have only kernels. Other synapses may need a smaller box to fit.
    middle = Tile(*(range(size // 2, size // 2 + 1) for size in grid))
    within = _attainable(demand.usage(middle), limits, limits)
    while True:
        tiles = _cover((part, range(grid[1]), range(grid[2])), box)
        if max(box) == 1 or not any(exceeds(demand.usage(tile), within) for tile in tiles):
            return tiles
        axis = next(axis for axis in (2, 1, 0) if box[axis] > 1)
        box[axis] = _half(min(box[axis], grid[axis]))


def _cover(axes: tuple[range, range, range], box: list[int]) -> tuple[Tile, ...]:
    channels, rows, columns = (
        [axis[start : start + step] for start in range(0, len(axis), step)]
        for axis, step in zip(axes, box, strict=True)
    )
    return tuple(Tile(c, r, x) for c in channels for r in rows for x in columns)


def _half(count: int) -> int:
    return -(-count // 2)


def _attainable(one_neuron: Usage, limits: Usage, aims: Usage) -> Usage:
    """A limit that one neuron breaks alone cannot be met by splitting. It is reported instead."""
    return {key: aim for key, aim in aims.items() if one_neuron[key] <= limits[key]}


def exceeds(used: Usage, limits: Usage) -> bool:
    return any(used[key] > limit for key, limit in limits.items())
