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
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.simulation.dynamics import Surrogate
from cqp_deploy.studies.jobs import Job, Runner
from cqp_deploy.studies.measurements import measure_ann
from cqp_deploy.studies.sweep_jobs import pruning_job, training_job
from cqp_deploy.training.new_network import PAPER_EPOCHS, PAPER_HIDDEN, new_network
from cqp_deploy.training.schedule import TrainingSettings

Results = list[dict[str, Any]]
"""One result for each seed."""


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
            in_folder = self._data_folder is not None and name != "synthetic"
            data = load_dataset(
                self._data_folder / name if self._data_folder and in_folder else name
            )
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

    def dense(
        self, name: str, surrogate: Surrogate = "atan", encoding: Encoding | None = None
    ) -> list[tuple[Network, TrainingSettings]]:
        """The paper's trained network, for each seed."""
        seeded_settings = [TrainingSettings(seed, surrogate=surrogate) for seed in self.scale.seeds]
        epochs = self.scale.dense_epochs
        jobs = [
            Job(training_job, self.data(name), (self.untrained(name, c.seed, encoding), c, epochs))
            for c in seeded_settings
        ]
        return list(
            zip(self._runner.run(jobs, f"Training on {name}"), seeded_settings, strict=True)
        )

    def plan(self, sparsity: float, **changes: Any) -> PruningPlan:
        return PruningPlan(
            sparsity, **{"recipe": "paper", "epochs": self.scale.round_epochs, **changes}
        )

    def prune(
        self,
        name: str,
        plans: Sequence[PruningPlan],
        surrogate: Surrogate = "atan",
        encoding: Encoding | None = None,
    ) -> list[Results]:
        target, dense = load_target("loihi2"), self.dense(name, surrogate, encoding)
        rows = [
            [(network, plan, settings, target) for network, settings in dense] for plan in plans
        ]
        return self._grid(pruning_job, name, rows)

    def measure(
        self,
        function: Callable[..., Any],
        name: str,
        variants: Sequence[Callable[[Network, TrainingSettings], tuple[Any, ...]]],
    ) -> list[Results]:
        """Each variant gives the measurement's arguments for one dense network."""
        dense = self.dense(name)
        return self._grid(
            function, name, [[variant(*pair) for pair in dense] for variant in variants]
        )

    def ann(self, name: str) -> Results:
        epochs = self.scale.dense_epochs
        row = [(self.untrained(name, seed), seed, epochs) for seed in self.scale.seeds]
        return self._grid(measure_ann, name, [row])[0]

    def once(self, function: Callable[..., Any], name: str) -> Results:
        return self._grid(function, name, [[()]])[0]

    def _grid(
        self, function: Callable[..., Any], name: str, rows: Sequence[Sequence[tuple[Any, ...]]]
    ) -> list[Results]:
        jobs = [Job(function, self.data(name), arguments) for row in rows for arguments in row]
        results = iter(self._runner.run(jobs, f"Measuring on {name}"))
        return [[next(results) for _ in row] for row in rows]
