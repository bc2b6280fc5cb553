"""What a back end is, and the bundle that it writes and runs."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Literal

from cqp_deploy.backends.verification import Raster, Verification
from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.topology import Dialect
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record

Format = Literal["lava", "netx", "nir", "c"]
MANIFEST = "bundle.json"
CHIP_FILE, BASELINE_FILE = "chip.safetensors", "baseline.safetensors"


@dataclass(frozen=True, eq=False)
class PlacedNetwork:
    """What a bundle is written from. `network` is the float network that rounds to `chip`."""

    network: Network
    chip: ChipNetwork
    placement: Placement


class Memory(Record):
    """Of a program for an ordinary processor: its tables, without the code, and all that it writes to."""

    constant_bytes: int
    state_bytes: int


class Manifest(Record):
    """`sparse` is set where all layers had to be Dense, or all Sparse."""

    format_version: int
    format: Format
    written_by: str
    seed: int
    sparse: bool | None
    sha256: dict[str, str]
    target: Target


@dataclass(frozen=True, eq=False)
class Bundle:
    """`changed_files` no longer have the checksums that the manifest gives them."""

    folder: Path
    manifest: Manifest
    backend: "Backend"
    chip: ChipNetwork
    baseline: Network
    changed_files: tuple[str, ...] = ()

    @property
    def files(self) -> tuple[str, ...]:
        return self.backend.files(self.manifest.format_version)

    def lasting(self, steps: int | None) -> "Bundle":
        """A stream, for recordings of so many steps."""
        return replace(self, chip=self.chip.lasting(steps), baseline=self.baseline.lasting(steps))

    @property
    def warnings(self) -> list[Note]:
        special = {
            CHIP_FILE: Note("chip_changed", name=CHIP_FILE),
            BASELINE_FILE: Note("baseline_changed", name=BASELINE_FILE),
            MANIFEST: Note("manifest_changed", name=MANIFEST),
        }
        return [special.get(name) or Note("file_changed", name=name) for name in self.changed_files]


class Backend(Dialect, ABC):
    """One format of bundle. The defaults are those of a file that other programs load and feed."""

    name: ClassVar[Format]
    title: ClassVar[str]
    remedy: ClassVar[str] = "Use --format lava. For a reset, --subtract convert also serves."
    must_fit: ClassVar[bool] = True  # the network must fit the target even if no limit was set
    feeds_itself: ClassVar[bool] = False  # other programs would not know to send an input once
    streams: ClassVar[bool] = False  # it can say that its neurons are never reset
    spreads: ClassVar[bool] = False  # it can say how a layer is spread over cores
    adds_synapses: ClassVar[bool] = False  # for a reset by subtraction, or for finer weights
    takes_bundles: ClassVar[bool] = False  # it runs the integers of any other format as they are
    sparse_choices: ClassVar[tuple[bool | None, ...]] = (None,)  # None leaves it to each layer

    @abstractmethod
    def problems(self, network: Network, calibration: Split) -> Iterator[str]:
        """What it cannot express of an adapted network. This is asked before any tuning."""

    @abstractmethod
    def files(self, format_version: int) -> tuple[str, ...]:
        """The names of the files that it runs, or hands to other programs."""

    @abstractmethod
    def write(self, folder: Path, placed: PlacedNetwork, samples: Split) -> None:
        """`samples` are for a check that the bundle can run by itself."""

    @abstractmethod
    def run(
        self,
        bundle: Bundle,
        split: Split,
        python: Path | None = None,
        timeout: float | None = None,
        trust_program: bool = False,
        scheduler: str | None = None,
    ) -> tuple[Verification, list[Raster]]:
        """Run a bundle in the real tool, and compare it with the integer model."""

    def usual_samples(self, chip: ChipNetwork) -> int | None:
        """How many samples `verify` takes without --samples; None for all."""
        return None

    def manual(self, chip: ChipNetwork) -> str:
        """How to run the bundle, as Markdown for its README."""
        return ""

    def memory(self, chip: ChipNetwork) -> Memory | None:
        """None for a format that runs on neuromorphic cores, which `Fit` counts."""
        return None

    def refuse(self, problems: Iterable[str]) -> None:
        if listed := "; ".join(problems):
            raise InputError(f"{self.title} cannot express this network: {listed}.", self.remedy)


def sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def checksums(folder: Path, files: tuple[str, ...]) -> dict[str, str]:
    return {name: sha256(folder / name) for name in (*files, CHIP_FILE, BASELINE_FILE)}
