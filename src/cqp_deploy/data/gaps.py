"""Missing values, which readers give as NaN."""

from dataclasses import replace
from itertools import compress

import numpy as np

from cqp_deploy.data.contents import Hints, Samples
from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.support.errors import InputError

WAYS_ON = "--gaps drop leaves out such samples, and --gaps fill puts in each input's median."


def without_gaps(samples: Samples, name: str, hints: Hints, notes: list[str]) -> Samples:
    """Gaps that are to be filled stay for now: the filler must come from training samples alone."""
    inputs, labels = samples.inputs, samples.labels
    if inputs.dtype.kind != "f" or not (gaps := np.isnan(inputs)).any():
        return samples
    whole = ~gaps.reshape(len(inputs), -1).any(axis=1)
    counts = f"{np.count_nonzero(~whole):,} of {len(whole):,} samples"
    if hints.gaps == "fill":
        notes.append(f"In {counts}, gaps were filled with that input's median.")
        return samples
    if hints.gaps is None:
        sample, *position = np.argwhere(gaps)[0].tolist()
        raise InputError(
            f"{name} has NaN in {counts}, first in sample {sample}, at {position}.", WAYS_ON
        )
    if hints.purpose == "predicting" or not whole.any():
        raise InputError(f"{name} has gaps in {counts}, and those cannot go.", "Use --gaps fill.")
    notes.append(f"{counts} have gaps, and were left out.")
    names = tuple(compress(samples.names, whole))
    return Samples(inputs[whole], None if labels is None else labels[whole], names)


def filled(data: Dataset, hints: Hints) -> Dataset:
    """With the model's own fillers, if it has any."""
    values = data.train.inputs.reshape(-1, data.train.inputs.shape[-1])
    fillers = np.array(hints.fillers, np.float32)
    if len(fillers) != values.shape[1]:
        present = (column[~np.isnan(column)] for column in values.T)
        fillers = np.array([np.median(each) if len(each) else 0 for each in present], np.float32)
    done: dict[int, Split] = {}  # splits that were one object must stay so

    def fill(split: Split) -> Split:
        if id(split) not in done:
            inputs = np.where(np.isnan(split.inputs), fillers, split.inputs)
            done[id(split)] = replace(split, inputs=inputs)
        return done[id(split)]

    return replace(data.with_splits(fill), fillers=tuple(fillers.tolist()))
