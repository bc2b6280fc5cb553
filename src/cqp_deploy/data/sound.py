"""WAV files, as log-mel bands on steps."""

import math
import re
from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.decoding import Decoder
from cqp_deploy.data.event_frames import check_steps
from cqp_deploy.data.findings import Findings
from cqp_deploy.data.folders import File, Listing, files_of, stacked, training_part
from cqp_deploy.data.formats import head_of, refuse_by_content
from cqp_deploy.ir.binning import Binning, Sound
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_USUAL_BANDS, _MOST_BANDS = 32, 128
_USUAL_WINDOW_MS, _MOST_USUAL_STEPS = 20, 64
_LOWEST_RATE, _HIGHEST_RATE = 100, 2**20
_FEWEST_POINTS_A_BAND = 8
_DECIBELS = 80  # below full scale, where a band's value is 0
_UNKNOWN_LENGTH = 0x7FFF0000  # programs that write to a pipe put such a length in the header
_HARMLESS_LOSS = 0.1


def is_sound(path: Path) -> bool:
    return path.suffix.lower() in (".wav", ".wave")


def read_sound(listing: Listing, hints: Hints) -> Contents:
    findings = Findings(len(files_of(listing)))
    with Decoder() as decoder:
        binning, steps = _settings(training_part(listing), decoder, hints)
        sound, window_ms = binning.sound, binning.window_ms
        assert sound
        assert window_ms
        limits.check_shape(
            (findings.total, steps, sound.bands), "The sound", limits.MAX_DATA_ELEMENTS
        )
        hop = max(1, round(sound.rate * window_ms / 1000))

        def read(file: File) -> NDArray[np.float32]:
            wave = _mono(*_wave(file, decoder), sound.rate, file, findings)
            if (lost := 1 - steps * hop / max(1, len(wave))) > 0:
                findings.add(
                    file.name, Note("sound_cut", lost=lost), is_doubt=lost > _HARMLESS_LOSS
                )
            return _log_mel(wave, sound, steps, hop)

        splits = stacked(listing, read)
    note = Note(
        "sound_as_bands",
        steps=steps,
        ms=window_ms,
        decibels=_DECIBELS,
        rate=sound.rate,
        bands=sound.bands,
    )
    is_foreign = hints.features and not (hints.binning and hints.binning.sound)
    doubts = [*([Note("sound_features_unknown")] if is_foreign else []), *findings.doubts]
    is_told = hints.steps or (hints.binning and hints.binning.window_ms)
    notes = [note, *([] if is_told else [Note("sound_steps_chosen")]), *findings.notes]
    return Contents(splits, timed=True, notes=notes, binning=binning, doubts=doubts)


def _settings(training: list[File], decoder: Decoder, hints: Hints) -> tuple[Binning, int]:
    """The model's own; or else those that suit the training recordings."""
    given = hints.binning or Binning()
    if given.depth or (given.values, given.origin) != ("spikes", "first"):
        raise InputError(
            "The data is sound, but the model or a flag is for event recordings or images.",
            "Pass such data, or leave the flag out.",
        )
    if given.sound and given.window_ms and hints.steps:
        return given, hints.steps
    if not given.sound and (hints.features or 0) > _MOST_BANDS:
        raise InputError(
            f"The data is WAV sound, and the model does not say how that becomes its {hints.features:,} "
            "inputs.",
            "Compute the features as in training, and save them as x and y in an .npz file.",
        )
    waves = (_wave(file, decoder) for file in training)
    rates, seconds = zip(*((rate, len(values) / rate) for values, rate in waves), strict=True)
    rate = Counter(rates).most_common(1)[0][0]
    sound = given.sound or Sound(rate=rate, bands=hints.features or _USUAL_BANDS)
    longest = max(1, math.ceil(max(seconds) * sound.rate))
    if not (window_ms := given.window_ms):
        least = 1 if hints.steps else _USUAL_WINDOW_MS * sound.rate // 1000
        hop = max(least, math.ceil(longest / (hints.steps or _MOST_USUAL_STEPS)))
        window_ms = 1000 * hop / sound.rate
    steps = hints.steps or math.ceil(longest / max(1, round(sound.rate * window_ms / 1000)))
    check_steps(steps)
    limits.check_shape((steps, math.ceil(sound.rate * window_ms / 1000)), "A sound's steps")
    return Binning(window_ms=window_ms, sound=sound), steps


def _wave(file: File, decoder: Decoder) -> tuple[NDArray[np.float32], int]:
    """Time × channels with a full scale of 1, and the rate."""
    path = file.path
    limits.check_file(path, limits.MAX_DATA_BYTES, "sound")
    head = head_of(path)
    if not re.match(rb"(RIF[FX]|RF64)....WAVE", head, re.DOTALL):
        refuse_by_content(path)
        raise InputError(f"{path} does not begin as a WAV file does.", "Convert it to WAV.")
    if head.startswith(b"RIFF") and (data := re.search(rb"data(....)", head[12:], re.DOTALL)):
        promised = int.from_bytes(data[1], "little")
        # libsndfile would read what there is, and say nothing.
        if 1.01 * path.stat().st_size < promised < _UNKNOWN_LENGTH and b"LIST" not in head:
            raise limits.damaged(path, f"its header promises {promised:,} bytes of sound")
    found = decoder.decode("wav", path)
    values, rate = found["values"], int(found["rate"])
    if not _LOWEST_RATE <= rate <= _HIGHEST_RATE:
        raise InputError(
            f"{path} has {rate:,} values a second, and sound is read at {_LOWEST_RATE} to {_HIGHEST_RATE:,}.",
            "Save such a series as an array of samples × steps × inputs in an .npz file.",
        )
    if not np.isfinite(values).all():
        raise InputError(f"{path} has values that are NaN or infinite.", "Correct or remove it.")
    return values, rate


def _mono(
    values: NDArray[np.float32], own_rate: int, rate: int, file: File, findings: Findings
) -> NDArray[Any]:
    import soxr

    wave, channels = values.mean(axis=1, dtype=float), values.shape[1]
    if not len(wave):
        findings.add(file.name, Note("sound_empty"))
    if (values != values[:, :1]).any():
        cancels = np.square(wave).mean() < 0.25 * np.square(values, dtype=float).mean()
        is_doubt = bool(channels > 2 or cancels)
        findings.add(file.name, Note("channels_averaged", channels=channels), is_doubt=is_doubt)
    if (peak := np.abs(wave).max(initial=0)) > 4:
        findings.add(file.name, Note("sound_too_loud", peak=peak))
    if 0 < peak < 10 ** (-_DECIBELS / 20) * 4:
        findings.add(file.name, Note("sound_too_quiet", peak=peak))
    if own_rate == rate:
        return np.asarray(wave)
    # Between 44.1 and 48 kHz, say, no band goes empty.
    findings.add(
        file.name,
        Note("resampled_up" if own_rate < rate else "resampled_down", own=own_rate, rate=rate),
        is_doubt=own_rate < 0.9 * rate,
    )
    limits.check_shape([len(wave) * rate // own_rate], str(file.path))
    return np.asarray(soxr.resample(wave, own_rate, rate))


def _log_mel(wave: NDArray[Any], sound: Sound, steps: int, hop: int) -> NDArray[np.float32]:
    """Steps × bands. Each step's Hann window is centred on it, and is twice as long or more."""
    from scipy.signal import get_window

    points = 2 ** math.ceil(math.log2(max(2 * hop, _FEWEST_POINTS_A_BAND * sound.bands)))
    padded, before = np.zeros((steps - 1) * hop + points), (points - hop) // 2
    kept = wave[: steps * hop]
    padded[before : before + len(kept)] = kept
    spectra = np.fft.rfft(sliding_window_view(padded, points)[::hop] * get_window("hann", points))
    # A tone at full scale has an amplitude of points / 4.
    power = np.abs(spectra / (points / 4)) ** 2 @ _mel_filters(sound, points).T
    decibels = 10 * np.log10(np.maximum(power, 10 ** (-_DECIBELS / 10)))
    return np.asarray(1 + decibels / _DECIBELS, np.float32)


@lru_cache(maxsize=1)
def _mel_filters(sound: Sound, points: int) -> NDArray[Any]:
    """Only librosa's filters are used: its spectrogram compiles for half a minute on first use."""
    from librosa.filters import mel

    return np.asarray(mel(sr=sound.rate, n_fft=points, n_mels=sound.bands, norm=None))
