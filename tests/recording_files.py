"""Writers of event, sound and image files, from each format's own description."""

import struct

import numpy as np
import soundfile
import tonic

SIZE = (20, 24)  # rows and columns


def random_events(seed, size=SIZE, count=300, span=100_000):
    """The first and the last lie in opposite corners, so that they show the sensor."""
    stream = np.random.default_rng(seed)
    events = np.zeros(count, [(name, np.int64) for name in "txyp"])
    events["t"] = np.sort(stream.integers(0, span, count))
    events["y"], events["x"], events["p"] = (stream.integers(0, n, count) for n in (*size, 2))
    events[0], events[-1] = (0, 0, 0, 0), (span, size[1] - 1, size[0] - 1, 1)
    return events


def tonic_frames(events, size=SIZE, steps=5):
    return tonic.transforms.ToFrame((*size[::-1], 2), n_time_bins=steps)(events.copy())


def nmnist(events):
    t, x, y, p = (events[name] for name in "txyp")
    return np.uint8(np.stack([x, y, p << 7 | t >> 16 & 127, t >> 8 & 255, t & 255], 1)).tobytes()


def aedat2(events, chip=""):
    t, x, y, p = (events[name] for name in "txyp")
    header = "#!AER-DAT2.0\r\n" + (f"# AEChip: eu.chips.{chip}\r\n" if chip else "")
    address = y << 22 | x << 12 | p << 11 if "Davis" in chip else y << 8 | x << 1 | p
    return header.encode() + np.stack([address, t], 1).astype(">u4").tobytes()


def aedat3_packet(kind, words, source=1, overflow=0):
    count = len(words)
    header = struct.pack("<hhiiiiii", kind, source, 4 * words.shape[1], 4, overflow, *[count] * 3)
    return header + words.astype("<u4").tobytes()


def aedat3(events):
    t, x, y, p = (events[name] for name in "txyp")
    words = np.stack([x << 17 | y << 2 | p << 1 | 1, t % 2**31], 1)
    packets = (aedat3_packet(1, words[t >> 31 == n], overflow=n) for n in np.unique(t >> 31))
    return b"#!AER-DAT3.1\r\n#Format: RAW\r\n#!END-HEADER\r\n" + b"".join(packets)


def aedat4(events, size=SIZE, kinds=("EVTS",)):
    """FlatBuffers: the offset of a table, its list of fields, the table, and what that points to."""
    info = '<node name="info"><attr key="sizeX">{1}</attr><attr key="sizeY">{0}</attr></node>'
    streams = "".join(
        f'<node name="{n}"><attr key="typeIdentifier">{kind}</attr>{info.format(*size)}</node>'
        for n, kind in enumerate(kinds)
    )
    xml = f'<dv><node name="outInfo">{streams}</node></dv>'.encode()
    header = struct.pack("<I4s5H2xiII", 20, b"IOHE", 10, 8, 0, 0, 4, 12, 4, len(xml)) + xml + b"\0"
    rows = b"".join(struct.pack("<qhh?3x", *event) for event in events[list("txyp")].tolist())
    packet = struct.pack("<I4s3H2xiII", 16, b"EVTS", 6, 8, 4, 8, 4, len(events)) + rows
    packet = struct.pack("<iII", 0, len(packet) + 4, len(packet)) + packet
    return b"#!AER-DAT4.0\r\n" + struct.pack("<I", len(header)) + header + packet


def dat(events, size=SIZE):
    t, x, y, p = (events[name] for name in "txyp")
    header = "% Version 2\n% Height {}\n% Width {}\n\0\b".format(*size).encode()
    return header + np.stack([t, x | y << 14 | p << 28], 1).astype("<u4").tobytes()


def evt2(events):
    t, x, y, p = (events[name] for name in "txyp")
    words = np.stack([8 << 28 | t >> 6 & 2**28 - 1, p << 28 | t % 64 << 22 | x << 11 | y], 1)
    return b"% evt 2.0\n" + words.astype("<u4").tobytes()


def evt3(events, size=SIZE):
    """Every other event is sent as a bit in the second of two masks."""
    words = []
    for number, (t, x, y, p) in enumerate(events[list("txyp")].tolist()):
        words += [0x8000 | t >> 12 & 0xFFF, 0x6000 | t & 0xFFF, y]
        as_mask = [0x3000 | p << 11 | x - 15, 0x4000, 0x5000 | 1 << 3]
        words += as_mask if number % 2 and x >= 15 else [0x2000 | p << 11 | x]
    header = "% format EVT3;height={};width={}\n% end\n".format(*size)
    return header.encode() + np.array(words, "<u2").tobytes()


def _bytes(encode):
    return lambda path, events: path.write_bytes(encode(events))


EVENT_FILES = {
    "bin": (".bin", _bytes(nmnist), (34, 34)),
    "aedat2": (".aedat", _bytes(aedat2), (128, 128)),
    "aedat3": (".aedat", _bytes(aedat3), SIZE),
    "aedat4": (".aedat4", _bytes(aedat4), SIZE),
    "dat": (".dat", _bytes(dat), SIZE),
    "evt2": (".raw", _bytes(evt2), SIZE),
    "evt3": (".raw", _bytes(evt3), SIZE),
    "npy": (".npy", np.save, SIZE),
    "npz": (".npz", lambda path, x: np.savez(path, **{n: x[n] for n in x.dtype.names}), SIZE),
}
"""Each format's suffix and writer, and the sensor that it is read with."""
IN_A_CHILD = ("aedat4", "dat", "evt2")


def write_classes(folder, samples, suffix, write):
    """The first half are of the class a, so that they are read in this order."""
    paths = [folder / "ab"[2 * n // len(samples)] / f"{n:02}{suffix}" for n in range(len(samples))]
    for path, sample in zip(paths, samples, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path, sample)
    return paths


def write_events(folder, recordings, form="npy"):
    return write_classes(folder, recordings, *EVENT_FILES[form][:2])


def tones(pitch, rate=8000, seconds=0.2):
    """It swells and fades, so that it has no click at either end."""
    time = np.arange(round(rate * seconds)) / rate
    return 0.4 * np.sin(2 * np.pi * pitch * time) * np.sin(np.pi * time / seconds) ** 2


def write_sounds(folder, waves, rate=8000):
    return write_classes(folder, waves, ".wav", lambda path, x: soundfile.write(path, x, rate))
