"""Run a stream over recordings of any length, a piece at a time."""

from collections.abc import Iterator
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir import output_coding
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Network
from cqp_deploy.simulation import float_model, integer_model
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.threads import in_order

_PIECE = 2048  # steps


def traces(network: Network | ChipNetwork, split: Split) -> Iterator[Tensor]:
    """For each batch, what the readout takes from the last layer. Each recording starts from rest."""
    size = batch_size_for(min(split.inputs.shape[1], _PIECE), network.sizes)
    batches = [batch.inputs for batch in split.batches(size)]
    return in_order(lambda raw: torch.cat(list(_pieces(network, raw))), batches)


def step_answers(network: Network | ChipNetwork, split: Split) -> Iterator[NDArray[Any]]:
    """For each recording, the answer on each of its own steps."""
    readout = network.readout.model_dump()
    lengths = iter([None] * len(split) if split.lengths is None else split.lengths.tolist())
    for trace in map(
        network.lasting(split.inputs.shape[1]).readout.by_frame, traces(network, split)
    ):
        scores = output_coding.StepScores(readout).of(trace.transpose(0, 1).numpy())
        yield from (series[: next(lengths)] for series in output_coding.answers(readout, scores))


def _pieces(network: Network | ChipNetwork, raw: NDArray[Any]) -> Iterator[Tensor]:
    state, length = None, _PIECE * network.coding.frames_a_step
    for start in range(0, raw.shape[1], length):
        frames = network.coding.all_steps(raw[:, start : start + length])
        if isinstance(network, ChipNetwork):
            messages = torch.from_numpy(to_messages(frames, network.input_levels))
            recording, state = integer_model.run(network, messages, state)
        else:
            with torch.no_grad():
                recording, state = float_model.run(network, torch.from_numpy(frames), state)
        yield recording.output.clone()  # a view would keep all parts of a circuit alive
