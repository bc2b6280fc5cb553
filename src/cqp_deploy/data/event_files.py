"""A file for each event recording: N-MNIST's .bin, AEDAT, Prophesee's .dat and .raw, and NumPy's."""

import math
import re
import struct
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.decoding import Decoder
from cqp_deploy.data.event_frames import binned
from cqp_deploy.data.event_sources import event_fields, from_fields, names_events
from cqp_deploy.data.event_times import Events
from cqp_deploy.data.folders import File, Listing, files_of
from cqp_deploy.data.formats import AS_EVENTS, head_of, refuse_by_content
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note

_Fields = dict[str, NDArray[Any]]
_ARRAY_SUFFIXES, _BIN_SUFFIXES = (".npy", ".npz"), (".bin", ".bs2")
_SUFFIXES = (*_BIN_SUFFIXES, ".aedat", ".aedat2", ".aedat3", ".aedat4", ".dat", ".raw")
_NMNIST_SIZE, _NMNIST_BYTES, _NMNIST_OVERFLOW = (34, 34), 5, 240
_NMNIST_TYPE = np.dtype([("x", int), ("y", int), ("t", int), ("p", int)])
_AEDAT = b"#!AER-DAT"
_CHIPS = {
    "dvs128|tmpdiff128|davis128": (128, 128),
    "davis240|sbret": (180, 240),
    "davis346": (260, 346),
    "davis640": (480, 640),
}
_PACKET = struct.Struct("<hhiiiiii")
_PACKETS = {0: "triggers", 1: "events", 2: "frame", 3: "imus", 4: "imus"}
_BESIDE_EVENTS = ("triggers", "frame", "imus")  # every DAVIS camera records these too


def is_event_file(path: Path) -> bool:
    """By its suffix; and NumPy's files, which mostly hold other data, by their fields."""
    if path.suffix.lower() not in _ARRAY_SUFFIXES:
        return path.suffix.lower() in _SUFFIXES
    try:
        limits.check_file(path, limits.MAX_DATA_BYTES, "data file")
        headers = _headers(path)
    except Exception:  # the reader of arrays, or the folder's account, names it
        return False
    lists = [name for name, (shape, _) in headers.items() if len(shape) == 1]
    return names_events(lists) or any(names_events(x.names) for _, x in headers.values())


def is_recording(path: Path) -> bool:
    """For a single file, whatever it is called. A table may be called .dat too."""
    head = head_of(path)
    is_prophesee = re.match(rb"(% [ -~]*\r?\n)+[^%]", head) and re.search(rb"[\x00-\x08]", head)
    is_prophesee = is_prophesee or re.search(rb"(?m)^% (evt \d|format EVT)", head)
    is_named = path.suffix.lower() not in (".dat", ".raw") and is_event_file(path)
    return head.startswith(_AEDAT) or bool(is_prophesee) or is_named


def read_event_files(listing: Listing, hints: Hints) -> Contents:
    notes: set[Note] = set()
    with Decoder() as decoder:
        read = partial(_read, decoder=decoder, notes=notes)
        splits = {name: [partial(read, file) for file in files] for name, files in listing.items()}
        is_bin = all(file.path.suffix.lower() in _BIN_SUFFIXES for file in files_of(listing))
        contents = binned(splits, hints, _NMNIST_SIZE if is_bin else None)
    return replace(contents, notes=(*contents.notes, *sorted(notes)))


def _read(file: File, decoder: Decoder, notes: set[Note]) -> Events:
    path, suffix = file.path, file.path.suffix.lower()
    limits.check_file(path, limits.MAX_TEXT_BYTES, "event recording")
    if suffix in _ARRAY_SUFFIXES:
        return _numpy(file)
    head = head_of(path)
    if head.startswith(_AEDAT):
        events = _aedat(file, decoder, notes)
        if beside := [name for name in _BESIDE_EVENTS if name in events.parts]:
            notes.add(Note("streams_beside_events", streams=beside))
        events.parts.dismiss(*_BESIDE_EVENTS)
        return events
    if suffix in _BIN_SUFFIXES:
        return _nmnist(file)
    refuse_by_content(path)
    if head.startswith(b"%"):
        return _prophesee(file, decoder)
    raise _unread(path, "a file with the header of neither AEDAT 2, 3.1 or 4 nor Prophesee")


def _unread(path: Path, what: str) -> InputError:
    return InputError(f"{path} is {what}. That format is not read as events.", AS_EVENTS)


def _stream(file: File, fields: _Fields, bits: int, size: Any = None, parts: Any = ()) -> Events:
    """A camera's events. `parts` names what else the file holds."""
    places, size = (fields["y"], fields["x"]), None if size is None else tuple(map(int, size))
    others = Ledger(dict.fromkeys(parts))
    times, polarity = fields["t"], fields["p"]
    return Events(
        file.name, file.label, times, places, polarity, "microseconds", size, 2, bits, others
    )


def _headers(path: Path) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
    """Each array's shape and type. That of an .npy file has no name."""
    if not head_of(path).startswith(b"PK"):
        with path.open("rb") as file:
            return {"": _header(file)}
    with zipfile.ZipFile(path) as archive:
        return {x.removesuffix(".npy"): _header(archive.open(x)) for x in archive.namelist()}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def _numpy(file: File) -> Events:
    path = file.path
    with limits.reading(path):
        headers = _headers(path)
        if any(dtype.hasobject for _, dtype in headers.values()):
            raise InputError(
                f"{path} holds Python objects, and loading those could run code.", AS_EVENTS
            )
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
        if size > limits.MAX_DATA_BYTES:
            raise ValueError(f"it declares {size:,} bytes")
        if "" in headers:
            return from_fields(np.load(path, allow_pickle=False).ravel(), file.name, file.label)
        with np.load(path, allow_pickle=False) as arrays:
            fields = dict(arrays)
    return from_fields(event_fields(fields) or fields, file.name, file.label)


def _nmnist(file: File) -> Events:
    """The format has no header, so rising times are all that tells it from other bytes."""
    from tonic.io import read_mnist_file

    content = np.fromfile(file.path, np.uint8)
    rows = content[: len(content) - len(content) % _NMNIST_BYTES].reshape(-1, _NMNIST_BYTES)
    is_overflow = rows[:, 1] == _NMNIST_OVERFLOW
    high_bytes = (rows[~is_overflow, 2:4] & np.array([127, 255])) @ [256, 1]
    falls = np.count_nonzero(np.diff(high_bytes) < 0) - np.count_nonzero(is_overflow)
    is_other = falls > 1 + 0.1 * len(rows) and rows[:, :2].max() >= max(_NMNIST_SIZE)
    # tonic passes over all events for each overflow.
    if rows.size != len(content) or is_other or np.count_nonzero(is_overflow) * len(rows) > 1e10:
        refuse_by_content(file.path)
        raise InputError(
            f"{file.path} does not hold events as the .bin files of N-MNIST and N-Caltech101 do: "
            f"{_NMNIST_BYTES} bytes each, in the order of time.",
            f"If it is such a file, copy it again. If it holds other events: {AS_EVENTS}",
        )
    events = read_mnist_file(str(file.path), dtype=_NMNIST_TYPE)
    return _stream(file, {name: events[name] for name in "txyp"}, bits=23)


def _aedat(file: File, decoder: Decoder, notes: set[Note]) -> Events:
    path = file.path
    version = head_of(path)[len(_AEDAT) :][:3].decode(errors="replace")
    if version == "4.0":
        found = decoder.decode("aedat4", path)
        streams = found["streams"].tolist()
        if "events" not in streams:
            raise InputError(f"{path} has no stream of events, only {streams}.", "Record events.")
        streams.remove("events")
        others = ["a second camera's events" if name == "events" else name for name in streams]
        return _stream(file, found, 63, found["size"], others)
    if version not in ("2.0", "2.1", "3.1"):
        raise _unread(path, f"AEDAT {version}")
    content = path.read_bytes()
    lines = rb"(#[^\x00-\x08\n]*\n)*" if version < "3" else rb"(?s).*?#!END-HEADER\r?\n"
    header = found_lines[0] if (found_lines := re.match(lines, content)) else b""
    named = re.search(rb"(?m)^# ?(?:AEChip|Source \d+): *(\S*)", header)
    chip = named[1].decode(errors="replace").rpartition(".")[2] if named else ""
    size = next((size for names, size in _CHIPS.items() if re.search(names, chip.lower())), None)
    body = content[len(header) :]
    if version > "3":
        with limits.reading(path):
            if not header:
                raise ValueError("its header does not end")
            fields, others = _aedat3(body)
        return _stream(file, fields, 63, size, others)
    if chip and not size:
        raise _unread(path, f"AEDAT 2 from the chip {chip}")
    if len(body) % 8 or not header:
        raise limits.damaged(path, "it ends within an event or its header")
    return _aedat2(file, np.frombuffer(body, ">u4").astype(np.int64), chip.lower(), size, notes)


def _aedat2(
    file: File, words: NDArray[Any], chip: str, size: tuple[int, int] | None, notes: set[Note]
) -> Events:
    """What the bits of an address mean depends on the chip. tonic takes a frame's pixels for events."""
    addresses, times = words[::2], words[1::2]
    if re.search("dvs128|tmpdiff128", chip) or (not chip and addresses.max(initial=0) < 2**16):
        kinds = np.where(addresses >> 15, "triggers", "events")
        x, y, p, size = addresses >> 1 & 127, addresses >> 8 & 127, addresses & 1, (128, 128)
        notes.add(Note("read_as_dvs128"))
    else:
        kinds = np.select(
            [addresses >> 31 > 0, addresses >> 10 & 1 > 0], ["frame", "triggers"], "events"
        )
        x, y, p = addresses >> 12 & 1023, addresses >> 22 & 511, addresses >> 11 & 1
        y, x = (size[0] - 1 - y, size[1] - 1 - x) if size else (y, x)
        notes.add(Note("read_as_davis" if size else "read_as_unnamed_davis"))
    is_event = kinds == "events"
    fields = {name: x[is_event] for name, x in zip("txyp", (times, x, y, p), strict=True)}
    return _stream(file, fields, 32, size, np.unique(kinds[~is_event]).tolist())


def _aedat3(body: bytes) -> tuple[_Fields, list[str]]:
    """Packets, each of one kind. tonic reads those of every kind as events."""
    packets, others, start, camera = [np.zeros((0, 2), np.int64)], [], 0, None
    while start < len(body):
        kind, source, size, _, overflow, capacity, count, _ = _PACKET.unpack_from(body, start)
        start += _PACKET.size
        if size <= 0 or not 0 <= count <= capacity or start + size * capacity > len(body):
            raise ValueError("a packet is longer than the file")
        if kind != 1 or size != 8:
            others.append(_PACKETS.get(kind if kind != 1 else -1, f"packets of type {kind}"))
        elif camera in (None, source):
            words = np.frombuffer(body, "<u4", 2 * count, start).reshape(-1, 2)
            packets.append(words[words[:, 0] & 1 > 0] + np.array([0, overflow << 31]))
            camera = source
        else:
            others.append("a second camera's events")
        start += size * capacity
    data, times = np.concatenate(packets).T
    return {"t": times, "x": data >> 17, "y": data >> 2 & 0x7FFF, "p": data >> 1 & 1}, others


def _prophesee(file: File, decoder: Decoder) -> Events:
    path, content = file.path, file.path.read_bytes()
    lines = re.match(rb"(?:%(?! end\n)[^\x00-\x08\n]{3,}\n)*(?:% end\n)?", content)
    start = lines.end() if lines else 0
    header = content[:start].decode(errors="replace").lower()
    height, width = (re.search(rf"\b{name}[ =](\d+)", header) for name in ("height", "width"))
    geometry = re.search(r"geometry (\d+)x(\d+)", header)
    size = (height[1], width[1]) if height and width else geometry and (geometry[2], geometry[1])
    if named := re.search(r"% (?:evt |format evt)(\d)\.?(\d?)", header):
        version, word = f"{named[1]}.{named[2] or 0}", 2 if named[1] == "3" else 4
        if version not in ("2.0", "3.0"):
            raise _unread(path, f"Prophesee's EVT {version}")
        if (len(content) - start) % word:
            raise limits.damaged(path, "it ends within an event")
        if version == "3.0":
            return _stream(file, _evt3(np.frombuffer(content, "<u2", offset=start)), 63, size)
        return _stream(file, decoder.decode("prophesee", path, "evt2", start), 34, size)
    is_old = re.search(r"% version [01]\b", header)
    if is_old or content[start : start + 2] not in (b"\x00\x08", b"\x0c\x08"):
        raise _unread(path, "not Prophesee's DAT 2 with a camera's events, nor its EVT 2 or EVT 3")
    if (len(content) - start - 2) % 8:
        raise limits.damaged(path, "it ends within an event")
    fields = decoder.decode("prophesee", path, "dat", start)
    # expelliarmus takes even the smallest step back in time for a wrap-around.
    return _stream(file, fields | {"t": fields["t"] % 2**32}, 32, size)


def _evt3(words: NDArray[Any]) -> _Fields:
    """Words set the row, the time or a first column; others send one event, or a mask of 8 or 12.

    expelliarmus counts each carry into the time's high word twice, so its times run too fast.
    """
    kinds, values = words >> 12, (words & 0xFFF).astype(np.int64)
    masks = np.select([kinds == 2, kinds == 4, kinds == 5], [1, values, values & 0xFF]).astype(
        "<u2"
    )
    bits = np.unpackbits(masks.view(np.uint8), bitorder="little")
    word, bit = np.divmod(np.flatnonzero(bits), 16)

    def latest(kind: int, of: NDArray[Any] = values, turn: int = 0) -> NDArray[Any]:
        """For each event, what the last word of that kind set. A fall of more than `turn` is a wrap."""
        places = np.flatnonzero(kinds == kind)
        found = np.append(0, of[places])
        wraps = np.cumsum(np.diff(found, prepend=0) < -turn + 1) << 12 if turn else 0
        return np.asarray((found + wraps)[np.searchsorted(places, word)])

    widths = np.select([kinds == 4, kinds == 5], [12, 8])
    passed = np.cumsum(widths) - widths
    is_single = kinds[word] == 2
    address = np.where(is_single, values[word], latest(3))
    x = (address & 0x7FF) + np.where(is_single, 0, passed[word] - latest(3, passed) + bit)
    # expelliarmus writes the high word only once, and lets the low word wrap around.
    low = latest(6, turn=int(np.count_nonzero(kinds == 8) == 1))
    return {
        "t": (latest(8, turn=2048) << 12) + low,
        "x": x,
        "y": latest(0) & 0x7FF,
        "p": address >> 11,
    }
