"""What the paper's experiments share: its data sets, its dense networks, and a size to run at."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.base import Surrogate
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.studies.jobs import Runner
from cqp_deploy.studies.measurements import pruning_job
from cqp_deploy.studies.table import Results
from cqp_deploy.training.new_network import PAPER_EPOCHS, PAPER_HIDDEN, new_network, train_dense
from cqp_deploy.training.schedule import TrainingSettings


@dataclass(frozen=True)
class Scale:
    seeds: tuple[int, ...] = (0, 1, 2)
    hidden: tuple[int, ...] = PAPER_HIDDEN
    samples: int | None = None
    dense_epochs: int = PAPER_EPOCHS
    round_epochs: int | None = None


FULL = Scale()
QUICK = Scale(seeds=(0,), samples=2000, round_epochs=1)


class PaperSetup:
    def __init__(self, runner: Runner, scale: Scale, data_folder: Path | None) -> None:
        self.scale, self._runner, self._data_folder = scale, runner, data_folder
        self._loaded: dict[str, Dataset] = {}

    def data(self, name: str) -> Dataset:
        if name not in self._loaded:
            folder = None if name == "synthetic" else self._data_folder
            data = load_dataset(folder / name if folder else name)
            first = slice(self.scale.samples)
            fewer = slice(self.scale.samples and self.scale.samples // 4)
            self._loaded[name] = replace(
                data,
                source=None,
                train=data.train.select(first),
                validation=data.validation.select(fewer),
                test=data.test.select(fewer),
            )
        return self._loaded[name]

    def untrained(self, name: str, seed: int, encoding: Encoding | None = None) -> Network:
        return new_network(self.data(name), seed, "paper", self.scale.hidden, encoding=encoding)

    def plan(self, sparsity: float, **changes: Any) -> PruningPlan:
        return PruningPlan(
            sparsity, **{"recipe": "paper", "epochs": self.scale.round_epochs, **changes}
        )

    def prune(self, name: str, plans: Sequence[PruningPlan], **training: Any) -> list[Results]:
        target = load_target("loihi2")
        return self.measure(pruning_job, name, [(plan, target) for plan in plans], **training)

    def measure(
        self,
        job: Callable[..., Any],
        name: str,
        variants: Sequence[tuple[Any, ...]] = ((),),
        surrogate: Surrogate = "atan",
        encoding: Encoding | None = None,
    ) -> list[Results]:
        """Train the paper's network for each seed, and give it to `job` with each variant."""
        seeded = [TrainingSettings(seed, surrogate=surrogate) for seed in self.scale.seeds]
        epochs = self.scale.dense_epochs
        training = [(self.untrained(name, each.seed, encoding), each, epochs) for each in seeded]
        dense = self._runner.run(train_dense, self.data(name), training, f"Training on {name}")
        cases = [(*pair, *each) for each in variants for pair in zip(dense, seeded, strict=True)]
        results = iter(self.run(job, name, cases))
        return [[next(results) for _ in seeded] for _ in variants]

    def run(self, job: Callable[..., Any], name: str, cases: Sequence[tuple[Any, ...]]) -> Results:
        return self._runner.run(job, self.data(name), cases, f"Measuring on {name}")
