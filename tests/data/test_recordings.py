"""Files of events, sound and deep images; what a model keeps of them; and formats that are not read."""

import shutil
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
import tifffile
import tonic
import torch
from builders import SEED
from PIL import Image
from recording_files import (
    EVENT_FILES,
    IN_A_CHILD,
    SIZE,
    aedat2,
    dat,
    evt2,
    random_events,
    tones,
    tonic_frames,
    write_classes,
    write_events,
    write_sounds,
)

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.data import decoding, loading
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.event_sources import read_tonic
from cqp_deploy.data.loading import load_dataset, read_path
from cqp_deploy.data.objects import read_object
from cqp_deploy.ir.binning import Binning, Depth

COUNTS = Hints(steps=5, binning=Binning(values="counts"))
FORMS = [pytest.param(x, marks=[pytest.mark.slow] * (x in IN_A_CHILD)) for x in EVENT_FILES]


def inputs(path, hints=COUNTS):
    return read_path(path, hints).splits["train"].inputs


def save(path, pixels):
    Image.fromarray(pixels).save(path)


@pytest.mark.parametrize("form", FORMS)
def test_each_format_is_binned_as_tonic_bins_it_and_draws_no_warning(tmp_path, form):
    recordings = [random_events(n) for n in range(4)]
    path = write_events(tmp_path, recordings, form)[0]
    expected = [tonic_frames(events, EVENT_FILES[form][2]) for events in recordings]
    contents = read_path(tmp_path, COUNTS)
    assert np.array_equal(contents.splits["train"].inputs, expected)
    assert (contents.splits["train"].labels.tolist(), *contents.doubts) == (list("aabb"),)
    assert np.array_equal(inputs(path.rename(path.with_suffix(path.suffix.upper()))), expected[:1])


def test_a_bin_file_of_a_larger_sensor_and_one_of_pixels(tmp_path):
    events = random_events(0, (180, 240))
    (path,) = write_events(tmp_path, [events], "bin")
    assert np.array_equal(inputs(path)[0], tonic_frames(events, (180, 240)))
    path.write_bytes(np.random.default_rng(0).bytes(5 * 3073))
    with pytest.raises(InputError, match="does not hold events as"):
        inputs(path)


def test_a_davis_recording_is_read_as_tonic_reads_it_but_for_its_frames(tmp_path):
    (path := tmp_path / "a.aedat").write_bytes(aedat2(random_events(0), "Davis346red"))
    theirs = tonic_frames(tonic.io.read_davis_346(str(path))[2], (260, 346))
    path.write_bytes(path.read_bytes() + np.array([1 << 31, 100_001] * 9, ">u4").tobytes())
    assert np.array_equal(inputs(path)[0], theirs)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["dat", "evt2", "evt3"])
def test_what_expelliarmus_wrote(tmp_path, encoding):
    from expelliarmus import Wizard

    path, events = tmp_path / ("a.dat" if encoding == "dat" else "a.raw"), random_events(0)
    Wizard(encoding).save(path, events)
    assert np.array_equal(inputs(path)[0], tonic_frames(events))


@pytest.mark.slow
def test_events_that_trip_expelliarmus_up(tmp_path):
    events = random_events(0)
    events["t"] += ord("%") << 6
    (tmp_path / "a.raw").write_bytes(evt2(events))
    (tmp_path / "a.dat").write_bytes(dat(events[[*range(9), 10, 9, *range(11, 300)]]))
    for path in tmp_path.iterdir():
        assert np.array_equal(inputs(path)[0], tonic_frames(events))


@pytest.mark.parametrize(
    ("fields", "sensor"),
    [("txyp", (5, 4, 1)), ("txyp", (5, 1, 2)), ("txyp", (3, 2, 4)), ("txp", (7, 1, 2)), ("txp", (7, 1, 1))],
)  # fmt: skip
def test_every_shape_of_sensor(fields, sensor):
    class Items(list):
        sensor_size = sensor

    events = random_events(0, sensor[1::-1])[list(fields)]
    events["p"] = np.arange(300) % sensor[2] if sensor[2] > 1 else 1
    ours = read_tonic({"train": Items([(events, 0)])}, COUNTS)
    theirs = tonic.transforms.ToFrame(sensor, n_time_bins=5)(events.copy())
    assert np.array_equal(ours.splits["train"].inputs.ravel(), theirs.ravel())
    assert not ours.doubts


@pytest.mark.parametrize(
    "pack",
    [
        lambda recordings: (recordings, np.arange(4)),
        lambda recordings: [[x, n] for n, x in enumerate(recordings)],
        lambda recordings: [({k: x[k] for k in "txyp"}, n) for n, x in enumerate(recordings)],
    ],
)
def test_recordings_in_python(pack):
    recordings = [random_events(n) for n in range(4)]
    samples = read_object(pack(recordings), COUNTS).splits["train"]
    assert np.array_equal(samples.inputs, list(map(tonic_frames, recordings)))
    assert samples.labels.tolist() == [0, 1, 2, 3]


@pytest.mark.slow
def test_one_recording_in_hdf5_or_in_python(tmp_path):
    events = random_events(0)
    with h5py.File(tmp_path / "a.h5", "w") as fields, h5py.File(tmp_path / "b.h5", "w") as whole:
        whole["CD/events"] = events
        fields.update({f"events/{name}": events[name] for name in "txyp"})
    found = [*map(inputs, tmp_path.iterdir()), read_object(events, COUNTS).splits["train"].inputs]
    assert np.array_equal(found, [[tonic_frames(events)]] * 3)


def test_the_sensor_is_the_models(tmp_path):
    events = random_events(0, (15, 13))
    (path,) = write_events(tmp_path, [events])

    def read(features, shape=()):
        return read_path(path, Hints(features, None, 5, binning=COUNTS.binning, sample_shape=shape))

    for size, contents in {SIZE: read(960, (2, *SIZE)), (16, 16): read(512)}.items():
        assert np.array_equal(contents.splits["train"].inputs[0], tonic_frames(events, size))
        assert not contents.doubts
    assert [doubt for doubt in read(15 * 13).doubts if "polarities were added" in doubt]
    with pytest.raises(InputError, match="outside a sensor of 2 × 8 × 8"):
        read(128, (2, 8, 8))


def test_a_polarity_of_minus_one_in_an_unsigned_byte_is_off():
    events = random_events(0, (4, 7))
    wrapped = events.astype([(name, "u1" if name == "p" else int) for name in events.dtype.names])
    wrapped["p"] = np.where(events["p"] > 0, 1, 255)
    usual, found = (
        read_tonic({"train": [(x, 0)]}, COUNTS).splits["train"] for x in (events, wrapped)
    )
    assert np.array_equal(found.inputs, usual.inputs)


def test_more_than_two_polarities_are_named():
    events = random_events(0, (4, 7))
    events = events.astype([(name, int) for name in events.dtype.names])
    events["p"] = np.arange(len(events)) % 4
    (doubt,) = read_tonic({"train": [(events, 0)]}, COUNTS).doubts
    assert "the polarities 0, 1, 2, 3" in doubt
    of_a_model = Hints(56, None, 5, binning=COUNTS.binning, sample_shape=(2, 4, 7))
    with pytest.raises(InputError, match=r"polarities \(0, 1, 2, 3\), but the sensor has 2"):
        read_tonic({"train": [(events, 0)]}, of_a_model)


def test_a_model_that_took_both_polarities_of_a_row_as_one_still_does():
    events = random_events(0, (1, 7))
    hints = Hints(7, None, 5, binning=COUNTS.binning, sample_shape=(7,))
    found = read_tonic({"train": [(events[list("txp")], 0)]}, hints).splits["train"].inputs
    assert np.array_equal(found[0], tonic_frames(events, (1, 7)).sum(axis=(1, 2)))


@pytest.mark.slow
def test_a_model_hears_later_sound_as_it_heard_its_own(tmp_path):
    pitches = [*range(300, 400, 5), *range(1500, 1600, 5)]
    write_sounds(tmp_path / "own", list(map(tones, pitches)))
    flags = {"hidden": [16], "epochs": 4, "seed": SEED, "out": tmp_path / "model"}
    model = cqp_deploy.train(data=tmp_path / "own", **flags).model
    write_sounds(tmp_path / "test", [tones(f, 48_000, 0.19) for f in (330, 1550)], 48_000)
    found = cqp_deploy.evaluate(model, data=tmp_path / "test")
    assert found.accuracy == 1
    assert [note for note in found.notes if "8,000 Hz, as 10 steps of 20 ms with 32" in note]


@pytest.mark.slow
def test_wav_files_of_each_sample_format(tmp_path):
    from scipy.io import wavfile

    for subtype in ("FLOAT", "PCM_32", "PCM_U8", "ULAW", "ALAW"):
        soundfile.write(tmp_path / f"{subtype}.wav", tones(500), 8000, subtype)
    wavfile.write(tmp_path / "PCM_64.wav", 8000, np.int64(tones(500) * 2**63))
    bands = inputs(tmp_path, Hints())[:, 2:8]
    assert np.ptp(bands.argmax(axis=2)) == 0
    assert np.ptp(bands.max(axis=2), axis=0).max() < 0.01
    assert [x for x in read_path(tmp_path, Hints(features=40)).doubts if "features of sound" in x]


@pytest.mark.slow
def test_a_model_sees_later_images_on_its_own_scale(tmp_path):
    stream = np.random.default_rng(0)
    halves = np.uint16([[[1, 0]] * 2] * 20 + [[[0, 1]] * 2] * 20)
    write_classes(
        tmp_path / "own", halves * stream.integers(600, 1024, (40, 2, 2), "u2"), ".png", save
    )
    flags = {"hidden": [16], "epochs": 4, "seed": SEED, "out": tmp_path / "model"}
    model = cqp_deploy.train(data=tmp_path / "own", **flags).model
    write_classes(tmp_path / "test", np.uint8(halves[19:21] * 200), ".png", save)
    found = cqp_deploy.evaluate(model, data=tmp_path / "test")
    assert found.accuracy == 1
    assert [note for note in found.notes if "255 becomes 1023" in note]


def test_deep_images_for_a_model_that_exists(tmp_path):
    save(path := tmp_path / "a.png", pixels := np.uint16([[0, 200], [600, 4000]]))
    dark = Hints(4, sample_shape=(2, 2), binning=Binning(depth=Depth(pixels="uint16", white=65535)))
    assert np.array_equal(inputs(path, dark)[0], pixels)
    assert read_path(path, dark).full_scale == 65535
    of_bytes = read_path(path, Hints(4, sample_shape=(2, 2)))
    assert np.array_equal(of_bytes.splits["train"].inputs[0], pixels // 257)
    assert "16 grey levels" in of_bytes.doubts[0]


@pytest.mark.slow
def test_tiff_files_with_many_bands_or_pages(tmp_path):
    values = np.random.default_rng(0).normal(0, 9, (5, 6, 7)).astype("f4")
    tifffile.imwrite(
        tmp_path / "bands.tif", values, photometric="minisblack", planarconfig="separate"
    )
    tifffile.imwrite(tmp_path / "pages.tif", values, photometric="minisblack")
    for name, timed in (("bands.tif", False), ("pages.tif", True)):
        contents = read_path(tmp_path / name, Hints())
        assert np.array_equal(contents.splits["train"].inputs[0], values)
        assert (contents.timed, contents.full_scale) == (timed, None)


def test_an_array_for_each_sample(tmp_path):
    frames = np.random.default_rng(0).random((4, 5, 4))
    write_classes(tmp_path, frames, ".npz", lambda path, x: np.savez(path, frames=x))
    np.save(tmp_path / "a" / "0.npy", np.ones((5, 4), int))
    assert np.array_equal(inputs(tmp_path)[1:], frames)
    np.save(tmp_path / "a" / "0.npy", np.ones((9, 4)))
    with pytest.raises(InputError, match="which column is which"):
        inputs(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.flac", b"fLaC\0\0\0\x22", "FLAC"),
        ("a.mp3", b"\xff\xfb\x90\x64\0", "MP3"),
        ("a.mp4", b"\0\0\0\x18ftypmp42", "MP4"),
        ("a.mpg", b"\0\0\x01\xba", "MPG video"),
        ("a.mat", b"MATLAB 7.3 MAT-file", "MATLAB"),
        ("a.bag", b"#ROSBAG V2.0\n", "rosbag"),
        ("a.rec", b"0".ljust(168) + b"01.02.0304.05.06", "EDF"),
        ("IM0001", bytes(128) + b"DICM\x02\0", "DICOM"),
        ("a.jpg", b"\0\0\0\x18ftypheic", "HEIC"),
        ("a.nii.gz", b"\x1f\x8b\x08\0", "NIfTI"),
        ("a.aedat", b"#!AER-DAT1.0\r\n", "AEDAT 1.0"),
        ("a.aedat", aedat2(random_events(0), "CochleaAMS1c"), "CochleaAMS1c"),
        ("a.raw", b"% evt 2.1\n\0\0\0\x80", "EVT 2.1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, words):
    (path := tmp_path / "data" / "class" / name).parent.mkdir(parents=True)
    path.write_bytes(content)
    for data in (path, tmp_path / "data"):
        with pytest.raises(InputError, match=f"{words}.*That format is not read"):
            load_dataset(data)


@pytest.mark.parametrize("name", ["a.dat", "a.raw", "a.mat"])
def test_a_table_may_have_any_name_and_other_bytes_are_no_table(tmp_path, name):
    (path := tmp_path / name).write_text("ID3,label\n" + "0.5,a\n0.25,b\n" * 9)
    assert inputs(path, Hints()).shape == (18, 1)
    path.write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=r"binary file, in a format|MATLAB"):
        inputs(path)


def test_folders_within_folders_and_a_zip_file_from_windows(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 3, 3), np.uint8)
    paths = write_classes(tmp_path / "all" / "one" / "images", pixels, ".png", save)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for path in paths:
            archive.writestr(f"images\\{path.parent.name}\\{path.name}", path.read_bytes())
    for name in ("all", "a.zip"):
        assert read_path(tmp_path / name, Hints()).splits["train"].labels.tolist() == list("aabb")
    write_classes(tmp_path / "all" / "two" / "images", pixels, ".png", save)
    with pytest.raises(InputError, match=r"one/images/a/00\.png, lie too deep"):
        load_dataset(tmp_path / "all")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["import os; os.abort()", "import time; time.sleep(600)"])
def test_a_library_that_crashes_or_never_ends(tmp_path, monkeypatch, fault):
    (tmp_path / "decoder.py").write_text(fault)
    monkeypatch.setattr(decoding, "_PROGRAM", tmp_path / "decoder.py")
    monkeypatch.setattr(decoding, "_SECONDS", 0.5)
    (path,) = write_events(tmp_path, [random_events(0)], "dat")
    with pytest.raises(InputError, match=r"00\.dat cannot be read: .* crashed, or did not end"):
        load_dataset(path)


def test_a_failure_that_no_reader_foresaw_is_an_error(monkeypatch):
    monkeypatch.setattr(loading, "read_object", lambda *_: 1 / 0)
    with pytest.raises(InputError, match="ZeroDivisionError"):
        load_dataset([1])


@pytest.mark.parametrize("broken", [0, 3])
def test_a_fault_in_the_users_data_set_is_not_called_ours(broken):
    class Faulty(torch.utils.data.Dataset):
        def __len__(self):
            return 8

        def __getitem__(self, index):
            return random_events(index), 1 // (index - broken)

    with pytest.raises(InputError, match="ZeroDivisionError") as refusal:
        load_dataset(Faulty())
    assert "fault of cqp-deploy" not in str(refusal.value)


@pytest.mark.slow
def test_our_own_model_and_bundle_among_the_classes_are_no_samples(tmp_path, model_file, exported):
    write_events(tmp_path, [random_events(n) for n in range(4)])
    shutil.copytree(exported, tmp_path / "out" / "bundle")
    shutil.copy(model_file, tmp_path / "out")
    contents = read_path(tmp_path, COUNTS)
    assert (contents.splits["train"].labels.tolist(), *contents.doubts) == (list("aabb"),)
