"""Change one thing in a right folder or recording. The inputs stay, or a warning or an error names it."""

import shutil

import h5py
import imagecodecs
import numpy as np
import pytest
import soundfile
import tifffile
from numpy.lib import recfunctions
from PIL import Image
from recording_files import (
    EVENT_FILES,
    IN_A_CHILD,
    SIZE,
    aedat3,
    aedat3_packet,
    aedat4,
    random_events,
    tones,
    tonic_frames,
    write_classes,
    write_events,
    write_sounds,
)

from cqp_deploy import InputError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import read_path
from cqp_deploy.data.objects import read_object
from cqp_deploy.ir.binning import Binning

COUNTS = Hints(steps=5, binning=Binning(values="counts"))
WINDOWS = Hints(steps=6, binning=Binning(values="counts", window_ms=20))


def seeded(*cases, slow=()):
    marked = [
        pytest.param(x, n, marks=[pytest.mark.slow] * (x in slow)) for n, x in enumerate(cases)
    ]
    return pytest.mark.parametrize(("case", "seed"), marked)


def assert_outcome(read, expected, named=None, tolerance=0):
    """A change that has no name must be harmless, and draw no warning."""
    try:
        contents = read()
    except InputError as error:
        said = [str(error)]
    else:
        said = contents.doubts
    if named:
        assert [text for text in said if named in text], said
        return
    assert not said
    inputs = contents.splits["train"].inputs / (contents.full_scale or 1)
    np.testing.assert_allclose(inputs, expected, atol=tolerance)


def recordings(seed):
    return [random_events([seed, n]) for n in range(8)]


def with_times(events, times, name="t"):
    return np.rec.fromarrays([times, *(events[n] for n in "xyp")], names=[name, *"xyp"])


def in_windows(events):
    frames = np.zeros((6, 2, *SIZE))
    np.add.at(frames, (events["t"] // 20_000, events["p"], events["y"], events["x"]), 1)
    return frames


HARMLESS_FIELDS = {
    "fields reordered": lambda x, _: recfunctions.repack_fields(x[list("pytx")]),
    "fields renamed": lambda x, _: recfunctions.rename_fields(x, {"t": "timestamp", "p": "pol"}),
    "capitals": lambda x, _: recfunctions.rename_fields(x, {n: n.upper() for n in "txyp"}),
    "events shuffled": lambda x, stream: stream.permutation(x),
    "sorted by pixel": lambda x, _: np.sort(x, order=["x", "y"]),
    "seconds": lambda x, _: with_times(x, x["t"] / 1e6),
    "named milliseconds": lambda x, _: with_times(x, x["t"] / 1e3, "t_ms"),
    "named nanoseconds": lambda x, _: with_times(x, x["t"] * 1000, "t_ns"),
    "since 1970": lambda x, _: with_times(x, np.uint64(x["t"] + 1_700_000_000_000_000)),
    "counter wraps": lambda x, s: with_times(x, (x["t"] - s.integers(1, 9999)).astype(np.uint32)),
    "signed counter wraps": lambda x, _: with_times(x, (x["t"] + 2**31 - 500).astype(np.int32)),
    "all floats": lambda x, _: x.astype([(n, "f4") for n in "txyp"]),
    "big-endian": lambda x, _: x.astype([(n, ">i4") for n in "txyp"]),
    "signed polarity": lambda x, _: np.rec.fromarrays(
        [x["t"], x["x"], x["y"], 2 * x["p"] - 1], names="t,x,y,p"
    ),
    "polarity 1 and 2": lambda x, _: np.rec.fromarrays(
        [x["t"], x["x"], x["y"], x["p"] + 1], names="t,x,y,p"
    ),
}
NAMED_FIELDS = {
    "weight": lambda x, s: recfunctions.append_fields(x, "weight", s.random(len(x)), usemask=False),
    "sign": lambda x, _: recfunctions.rename_fields(x, {"p": "sign"}),
    "row": lambda x, _: recfunctions.rename_fields(x, {"y": "row"}),
    "milliseconds": lambda x, _: with_times(x, x["t"] / 1e3),
    "t_ms": lambda x, _: with_times(x, x["t"] // 1000),
    "after the last step": lambda x, _: with_times(x, x["t"] * 1000),
    "float32": lambda x, _: with_times(x, np.float32(x["t"] / 1e6 + 1e6), "t_s"),
    "16 bits": lambda x, _: with_times(x, x["t"].astype(np.uint16)),
}


@seeded(*HARMLESS_FIELDS, *NAMED_FIELDS)
def test_fields_of_events(tmp_path, case, seed):
    stream, right = np.random.default_rng(seed), recordings(seed)
    changed = [(HARMLESS_FIELDS | NAMED_FIELDS)[case](each, stream) for each in right]
    form = stream.choice(["npy", "npz", "items"])
    write_events(tmp_path, changed, "npz" if form == "npz" else "npy")
    assert_outcome(
        lambda: (
            read_object([(x, 0) for x in changed], WINDOWS)
            if form == "items"
            else read_path(tmp_path, WINDOWS)
        ),
        list(map(in_windows, right)),
        case if case in NAMED_FIELDS else None,
    )


@seeded(*EVENT_FILES, slow=IN_A_CHILD)
def test_a_clock_that_starts_late_and_wraps_around(tmp_path, case, seed):
    bits = {"bin": 23, "aedat3": 31, "evt2": 34, "evt3": 24}.get(case, 32)
    start = 2**bits - np.random.default_rng(seed).integers(1, 100_000)
    right = recordings(seed)
    write_events(tmp_path, [with_times(x, x["t"] + start) for x in right], case)
    expected = [tonic_frames(x, EVENT_FILES[case][2]) for x in right]
    assert_outcome(lambda: read_path(tmp_path, COUNTS), expected)


@seeded(*EVENT_FILES, slow=IN_A_CHILD)
def test_one_recording_is_lengthened(tmp_path, case, seed):
    changed, index = recordings(seed), np.random.default_rng(seed).integers(8)
    changed[index]["t"] *= 2
    path = write_events(tmp_path, changed, case)[index]
    assert_outcome(lambda: read_path(tmp_path, WINDOWS), None, path.name)


@seeded(*EVENT_FILES, slow=IN_A_CHILD)
def test_one_recording_ends_within_an_event(tmp_path, case, seed):
    path = np.random.default_rng(seed).choice(write_events(tmp_path, recordings(seed), case))
    path.write_bytes(path.read_bytes()[:-1])
    assert_outcome(lambda: read_path(tmp_path, COUNTS), None, path.name)


@seeded("bin", "aedat3", "dat", "evt3", "npy", slow=IN_A_CHILD)
def test_one_event_lies_off_the_sensor(tmp_path, case, seed):
    changed, index = recordings(seed), np.random.default_rng(seed).integers(8)
    changed[index]["x"][100] = 200
    path = write_events(tmp_path, changed, case)[index]
    assert_outcome(lambda: read_path(tmp_path, COUNTS), None, path.name)


@seeded("bin", "aedat2", "aedat3", "dat", slow=IN_A_CHILD)
def test_one_clock_is_reset(tmp_path, case, seed):
    changed, index = recordings(seed), np.random.default_rng(seed).integers(8)
    changed[index]["t"][150:] -= changed[index]["t"][150]
    path = write_events(tmp_path, changed, case)[index]
    assert_outcome(lambda: read_path(tmp_path, COUNTS), None, path.name)


STREAMS = {
    "motion": (lambda x: aedat3(x) + aedat3_packet(3, np.ones((4, 9))), None),
    "invalid events": (lambda x: aedat3(x) + aedat3_packet(1, np.full((4, 2), 2)), None),
    "new packets": (lambda x: aedat3(x) + aedat3_packet(12, np.ones((4, 3))), "type 12"),
    "stereo 3": (lambda x: aedat3(x) + aedat3_packet(1, np.ones((4, 2)), 2), "second camera"),
    "stereo 4": (lambda x: aedat4(x, kinds=("EVTS", "EVTS")), "second camera"),
    "triggers": (lambda x: aedat4(x, kinds=("EVTS", "TRIG")), None),
}


@seeded(*STREAMS, slow=("stereo 4", "triggers"))
def test_another_stream_is_added(tmp_path, case, seed):
    (encode, named), right = STREAMS[case], recordings(seed)
    write_classes(tmp_path, right, ".aedat", lambda path, x: path.write_bytes(encode(x)))
    assert_outcome(lambda: read_path(tmp_path, COUNTS), list(map(tonic_frames, right)), named)


def test_an_item_gets_a_third_entry():
    items = [(events, len(events), n % 2) for n, events in enumerate(recordings(0))]
    assert_outcome(lambda: read_object(items, COUNTS), None, "entry 2")


@pytest.mark.slow
@seeded("spikes/weights", "targets", "extra/speaker")
def test_a_field_is_added_to_shd(tmp_path, case, seed):
    right = recordings(seed)
    with h5py.File(tmp_path / "shd.h5", "w") as file:
        times = file.create_dataset("spikes/times", (8,), h5py.vlen_dtype(np.float64))
        units = file.create_dataset("spikes/units", (8,), h5py.vlen_dtype(np.uint16))
        for index, events in enumerate(right):
            times[index], units[index] = events["t"] / 1e6, events["x"]
        file["labels"], file[case] = np.arange(8) % 2, np.arange(8)
    expected = [tonic_frames(events).sum(axis=(1, 2)) for events in right]
    named = None if case.startswith("extra") else case
    assert_outcome(lambda: read_path(tmp_path / "shd.h5", COUNTS), expected, named)


def pictures(seed, shape=(6, 5)):
    values = np.random.default_rng(seed).integers(0, 256, (8, *shape), np.uint8)
    values[:, 0, 0] = 255
    return values


def save(path, pixels):
    Image.fromarray(pixels).save(path)


# What is added, as a copy of a sample or else as text, and the name that must be said.
ADDED = {
    "README.md": None,
    "a/readme.txt": None,
    "a/Thumbs.db": None,
    "__MACOSX/a/._00*": None,
    "a/00.json": None,
    "metadata.csv": None,
    "docs/paper.pdf": None,
    "c/0.flac": "c/",
    "c/0.txt": "c/",
    "b/9.xyz": "9.xyz",
    "b/more/9*": "b/more/",
    "c/session/9*": "c/",
    "__background__/9*": "__background__",
    "loose*": "loose",
    "test.csv": "test.csv",
    "a.zip": None,
    "c.zip": "c.zip",
}


@seeded(*ADDED)
def test_a_file_is_added_to_class_folders(tmp_path, case, seed):
    stream, folder = np.random.default_rng(seed), tmp_path / "data"
    if stream.integers(2):
        expected = list(map(tonic_frames, recordings(seed)))
        sample = write_events(folder, recordings(seed))[0]
    else:
        expected, sample = (
            pictures(seed) / 255,
            write_classes(folder, pictures(seed), ".png", save)[0],
        )
    added = folder / case.replace("*", sample.suffix)
    added.parent.mkdir(parents=True, exist_ok=True)
    added.write_bytes(sample.read_bytes() if "*" in case else b"1 2 3\n")
    if stream.integers(2):
        folder = tmp_path / shutil.make_archive(tmp_path / "all", "zip", tmp_path, "data")
    assert_outcome(lambda: read_path(folder, COUNTS), expected, ADDED[case])


BESIDE_ARRAYS = {
    "notes.txt": None,
    "figures/loss.png": None,
    "more.npz": "more.npz",
    "test.mat": "test.mat",
    "test/x.npy": "test/",
}


@seeded(*BESIDE_ARRAYS)
def test_a_file_is_added_beside_arrays(tmp_path, case, seed):
    np.save(tmp_path / "x.npy", values := np.random.default_rng(seed).random((8, 3)))
    np.save(tmp_path / "y.npy", np.arange(8) % 2)
    (tmp_path / case).parent.mkdir(exist_ok=True)
    (tmp_path / case).write_text("1 2 3\n")
    assert_outcome(lambda: read_path(tmp_path, Hints()), values, BESIDE_ARRAYS[case])


def scaled(pixels, white, kind):
    return np.rint(pixels * (white / 255)).astype(kind)


DEPTHS = {
    "10 bits": (".tif", lambda path, x: tifffile.imwrite(path, scaled(x, 1023, "u2"))),
    "12 bits": (
        ".png",
        lambda path, x: path.write_bytes(imagecodecs.png_encode(scaled(x, 4095, "u2"))),
    ),
    "16 bits": (
        ".png",
        lambda path, x: path.write_bytes(imagecodecs.png_encode(scaled(x, 65535, "u2"))),
    ),
    "32 bits": (".tif", lambda path, x: tifffile.imwrite(path, scaled(x, 2**32 - 1, "u4"))),
    "signed": (
        ".tif",
        lambda path, x: tifffile.imwrite(
            path, scaled(x, 4095, "i2"), byteorder=">", photometric="rgb"
        ),
    ),
    "floats": (".tif", lambda path, x: tifffile.imwrite(path, x / 255, compression="lzw")),
    "half floats": (
        ".tiff",
        lambda path, x: tifffile.imwrite(path, np.float16(x), photometric="rgb"),
    ),
}


@pytest.mark.slow
@seeded(*DEPTHS)
def test_images_get_another_depth(tmp_path, case, seed):
    in_colour = case in ("10 bits", "16 bits", "signed", "half floats")
    right = pictures(seed, (6, 5, 3) if in_colour else (6, 5))
    write_classes(tmp_path, right, *DEPTHS[case])
    expected = np.moveaxis(right, 3, 1) if in_colour else right
    assert_outcome(lambda: read_path(tmp_path, Hints()), expected / 255, tolerance=1e-3)


ONE_IMAGE = {
    "16 bits": lambda path, x: save(path, np.uint16(x) * 257),
    "palette": lambda path, x: Image.fromarray(x).quantize().save(path),
    "opaque": lambda path, x: Image.fromarray(x).convert("RGBA").save(path),
    "misnamed": lambda path, x: Image.fromarray(x).save(path, "BMP"),
    "named: frames": lambda path, x: Image.fromarray(x).save(
        path, save_all=True, append_images=[Image.fromarray(~x)]
    ),
    "named: 10 bits": lambda path, x: save(path, np.uint16(x) * 4),
    "named: turned": lambda path, x: save(path, x.T),
}


@seeded(*ONE_IMAGE)
def test_one_image_is_saved_in_another_way(tmp_path, case, seed):
    right, index = pictures(seed), np.random.default_rng(seed).integers(8)
    path = write_classes(tmp_path, right, ".png", save)[index]
    ONE_IMAGE[case](path, right[index])
    named = path.name if case.startswith("named") else None
    assert_outcome(lambda: read_path(tmp_path, Hints()), right / 255, named)


ONE_SOUND = {
    "24 bits": lambda path, f: soundfile.write(path, tones(f), 8000, "PCM_24"),
    "doubles": lambda path, f: soundfile.write(path, tones(f), 8000, "DOUBLE", format="WAVEX"),
    "stereo": lambda path, f: soundfile.write(path, np.stack([tones(f)] * 2, 1), 8000),
    "44.1 kHz": lambda path, f: soundfile.write(path, tones(f, 44_100), 44_100),
    "named: 4 kHz": lambda path, f: soundfile.write(path, tones(f, 4000), 4000),
    "named: longer": lambda path, f: soundfile.write(path, tones(f, seconds=0.5), 8000),
    "named: cancels": lambda path, f: soundfile.write(path, np.outer(tones(f), [1, -1]), 8000),
    "named: unscaled": lambda path, f: soundfile.write(path, 32768 * tones(f), 8000, "FLOAT"),
    "named: FLAC": lambda path, f: soundfile.write(path, tones(f), 8000, format="FLAC"),
    "named: cut short": lambda path, _: path.write_bytes(path.read_bytes()[:2000]),
}


def log_mel(wave):
    """By PyTorch's transform: 10 windows of 512 points, each centred on a step of 160."""
    import torch
    from librosa.filters import mel

    padded, window = torch.tensor(np.pad(wave, 176)), torch.hann_window(512, dtype=torch.float64)
    spectra = torch.stft(padded, 512, 160, window=window, center=False, return_complex=True)
    power = mel(sr=8000, n_fft=512, n_mels=32, norm=None) @ (spectra.abs().numpy() / 128) ** 2
    return np.maximum(0, 1 + np.log10(power.T + 1e-30) / 8)


@pytest.mark.slow
@seeded(*ONE_SOUND)
def test_one_sound_is_saved_in_another_way(tmp_path, case, seed):
    stream = np.random.default_rng(seed)
    pitches, index = stream.uniform(200, 1500, 4), stream.integers(4)
    path = write_sounds(tmp_path, list(map(tones, pitches)))[index]
    ONE_SOUND[case](path, pitches[index])
    hints = Hints(steps=10, binning=Binning(window_ms=20))
    expected, named = [log_mel(tones(f)) for f in pitches], path.name * case.startswith("named")
    assert_outcome(lambda: read_path(tmp_path, hints), expected, named, tolerance=0.02)
