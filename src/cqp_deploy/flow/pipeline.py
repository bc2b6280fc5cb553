"""The one flow, of which `run`, `optimize`, `export`, `prune` and `train` each take some stages.

open → train → prune or search → deploy → write → review → verify and price
"""

import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from cqp_deploy.backends.backend import Backend, Bundle
from cqp_deploy.backends.bundle import check_replaceable, replacing, write_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.explaining.losses import Forms
from cqp_deploy.flow import publishing
from cqp_deploy.flow.deployment import (
    Deployment,
    ExportSettings,
    deploy,
    finish,
    refuse_before_training,
    stage,
)
from cqp_deploy.flow.publishing import Destination, rescuing
from cqp_deploy.flow.subjects import Subject
from cqp_deploy.flow.verdict import (
    PRICED_SAMPLES,
    drop_exceeded,
    more_energy,
    price,
    renumbered,
    review_of,
    too_slow,
)
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.prune.by_columns import Pruned
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.prune import input_map, prune_network, prune_while_free
from cqp_deploy.passes.prune.removed import removed_from
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.passes.threshold import with_chosen_threshold
from cqp_deploy.passes.truncate import time_record
from cqp_deploy.reporting.bundle_readme import about_network, measured
from cqp_deploy.reporting.chaining import carrying
from cqp_deploy.reporting.results import Explained, Export, PruningChoice, Report
from cqp_deploy.review.answers import Review
from cqp_deploy.review.rounding import under_chip_rule
from cqp_deploy.search.goal import Goal, Optimization
from cqp_deploy.search.search import Search
from cqp_deploy.search.steps import SearchSteps
from cqp_deploy.simulation.scoring import Scored
from cqp_deploy.support.progress import log
from cqp_deploy.training.balance import with_class_weights
from cqp_deploy.training.cache import ResultCache
from cqp_deploy.training.new_network import announce, train_dense
from cqp_deploy.training.schedule import TrainingSettings


@dataclass(frozen=True, eq=False)
class Flow:
    """A float network on its way to the chip. A stage that changes it returns a new `Flow`.

    If a stage fails or is interrupted, the network so far is kept in `rescue_folder`.
    `versions` has the network before and after pruning or the search, by its name in the report.
    """

    subject: Subject
    network: Network
    data: Dataset
    settings: TrainingSettings
    rescue_folder: Path | None = None
    versions: dict[str, Network] = field(default_factory=dict)
    pruned: Pruned | None = None
    pruning: PruningChoice | None = None
    optimization: Optimization | None = None

    def train(self, epochs: int | None = None, aim: ExportSettings | None = None) -> "Flow":
        """Only a new network is trained. A model that was given stays as it is."""
        self.subject.announce(self.data)
        if not self.subject.is_new:
            return self
        if aim:
            refuse_before_training(self.network, self.data, aim, is_new=True)
        announce(self.network)
        with rescuing(self.network, self.rescue_folder):
            trained = train_dense(self.data, self.network, self.settings, epochs)
        return self._trained(trained)

    def _trained(self, network: Network) -> "Flow":
        """A new detector gets its threshold, and later tuning keeps the balance that this strikes."""
        if not network.is_detector:
            return replace(self, network=network)
        network = with_chosen_threshold(network, self.data)
        return replace(self, network=network, data=with_class_weights(self.data, network))

    def prune(self, plan: PruningPlan, limits: ChipLimits, aim: ExportSettings | None) -> "Flow":
        """Without `aim` the format is still open, so the limits of no back end apply."""
        dense, sparsity = self.network, plan.sparsity
        with rescuing(dense, self.rescue_folder):
            bench = self._workbench(aim) if aim else Workbench(self.data, self.settings)
            if plan.at_most:
                network, sparsity = prune_while_free(dense, plan, limits, bench)
                pruned = Pruned(network.recording(bench.record))
            else:
                pruned = prune_network(dense, plan, limits, bench)
        if not (pruned.network.unpruned or dense.history.imported_from):
            pruned = replace(pruned, network=with_chosen_threshold(pruned.network, self.data))
        return replace(
            self,
            network=pruned.network,
            versions={"dense": dense, "pruned": pruned.network},
            pruned=pruned,
            pruning=PruningChoice(
                sparsity=sparsity, automatic=plan.at_most, method=plan.method, layers=plan.layers
            ),
        )

    def search(self, goal: Goal, export_settings: ExportSettings, cache: Path) -> "Flow":
        """The search trains a new network itself, so that it can resume and keep to its time."""
        self.subject.announce(self.data)
        if self.subject.is_new:
            refuse_before_training(self.network, self.data, export_settings, is_new=True)
        # Downloads and set-up are not the search's time.
        goal = replace(goal, started=time.monotonic())
        limits, objective = export_settings.limits, export_settings.objective
        bench = self._workbench(export_settings)
        is_import = bool(self.network.history.imported_from)
        steps = SearchSteps(bench, limits, ResultCache(cache), goal, objective, is_import)
        with rescuing(self.network, self.rescue_folder):
            dense = steps.train_dense(self.network) if self.subject.is_new else self.network
        if self.subject.is_new and dense.is_detector:
            flow = self._trained(dense)
            dense, steps = flow.network, replace(steps, bench=replace(bench, data=flow.data))
        with rescuing(dense, self.rescue_folder):
            best, optimization = Search(dense, steps).run()
        best = best.remembering(module=dense.history.module)  # the cache does not hold it
        versions = {"dense": dense, "optimized": best}
        return replace(self, network=best, versions=versions, optimization=optimization)

    def deploy(self, export_settings: ExportSettings) -> Deployment:
        """Adapt, truncate, quantise and place. The result's `stages` start from the first model."""
        network, data = self.network, self.data
        bench = export_settings.workbench(data, self.settings)
        if self.optimization:  # the search has adapted and truncated it already
            truncation = time_record(self.versions["dense"], data)
            forms = Forms(network, [], network, network, is_searched=True)
            deployment = finish(forms, truncation, export_settings, bench)
        else:
            deployment = deploy(network, export_settings, bench)
        versions = self.versions or {"model": network}
        earlier = [stage(name, version, data) for name, version in versions.items()]
        stages = (
            x.at_rate(export_settings.rate, deployment.chip) for x in (*earlier, *deployment.stages)
        )
        return replace(deployment, stages=list(stages))

    def write(self, deployment: Deployment, backend: Backend, folder: Path) -> Bundle:
        about = about_network(deployment.chip, measured(deployment, self.data))
        return write_bundle(folder, deployment, backend, self.settings.seed, self.data.train, about)

    def export(self, export_settings: ExportSettings, folder: Path, force: bool) -> Export:
        """End with a bundle and its review, without Lava."""
        check_replaceable(folder, force)
        with replacing(folder) as staged:
            self.subject.announce(self.data)
            deployment, reviewed = review_of(self.deploy(export_settings), self.data)
            bundle = self.write(deployment, export_settings.backend, staged)
            rate, few = export_settings.rate, self.data.test.spread(PRICED_SAMPLES)
            if energy := price(bundle, few, rate=rate) if rate else None:
                reviewed = reviewed.warning(
                    *too_slow(energy, deployment, export_settings, self.data)
                )
        chip = deployment.chip
        result = Export(
            **deployment.stages[-1].model_dump(include=set(Scored.model_fields)),
            passed=reviewed.passed,
            fidelity=reviewed.fidelity,
            warnings=reviewed.warnings,
            truncation=deployment.truncation,
            quantization=deployment.quantization,
            spreading=deployment.spreading,
            fit=deployment.fit,
            notes=reviewed.among(deployment.chip.history.notes),
            bundle=folder,
            format=export_settings.form,
            rounding_proof=chip.rounding_proof,
            chip_rule=under_chip_rule(chip, self.data.test, export_settings.limits.target.rule),
            stages=deployment.stages,
            energy=energy,
            memory=bundle.backend.memory(chip),
        )
        return carrying(result, deployment.network, self.data, folder)

    def explain(self, export_settings: ExportSettings) -> Explained:
        """End with what each decision costs, and write nothing."""
        self.subject.announce(self.data)
        deployment, reviewed = review_of(self.deploy(export_settings), self.data)
        return Explained(
            **dict(deployment.explainer.explanation()),
            stages=deployment.stages,
            fidelity=reviewed.fidelity,
            warnings=reviewed.warnings,
            notes=reviewed.among(deployment.chip.history.notes),
        )

    def publish(self, export_settings: ExportSettings, destination: Destination) -> Report:
        """End with a verified bundle and its report. Nothing is replaced until all is written."""
        folder = destination.folder
        with rescuing(self.network, self.rescue_folder), ExitStack() as pending:
            deployment, reviewed = review_of(self.deploy(export_settings), self.data)
            staged = pending.enter_context(replacing(folder / "bundle"))
            bundle = self.write(deployment, export_settings.backend, staged)
            report = self._verify_and_price(
                deployment, reviewed, bundle, destination, export_settings
            )
            publishing.write_report(report, deployment.network, folder, pending)
        publishing.remove_stale(folder, report)
        return carrying(report, deployment.network, self.data, folder / "bundle")

    def _workbench(self, export_settings: ExportSettings) -> Workbench:
        """What the back end cannot express is refused now, before any time goes into tuning."""
        refuse_before_training(self.network, self.data, export_settings)
        return export_settings.workbench(self.data, self.settings)

    def _verify_and_price(
        self,
        deployment: Deployment,
        reviewed: Review,
        bundle: Bundle,
        destination: Destination,
        export_settings: ExportSettings,
    ) -> Report:
        rate = export_settings.rate
        target, verified = bundle.manifest.target, self.data.test.spread(destination.samples)
        log.info("Verifying %s samples in Lava", f"{len(verified):,}")
        in_lava = bundle.backend.run(bundle, verified, destination.python)
        verification, rasters = renumbered(*in_lava, self.data.test, destination.samples)
        verification, energy = (
            verification.at_rate(rate, bundle.chip),
            price(bundle, verified, rate=rate),
        )
        quantized, search = deployment.stages[-1], self.optimization
        scores = {name: getattr(verification, name) for name in Scored.model_fields}
        in_lava_stage = {"name": "lava", "samples": len(verified), **scores}
        reviewed = reviewed.warning(
            *drop_exceeded(search, deployment, self.data),
            *more_energy(energy, target.name),
            *too_slow(energy, deployment, export_settings, self.data),
        )
        recipe = deployment.network.history.recipe
        missed = search and (not search.goal_met or search.misses_on_test(quantized.score))
        return Report(
            passed=verification.passed and reviewed.passed and not missed,
            fidelity=reviewed.fidelity,
            warnings=reviewed.warnings,
            truncation=deployment.truncation,
            quantization=deployment.quantization,
            spreading=deployment.spreading,
            fit=deployment.fit,
            notes=reviewed.among(deployment.chip.history.notes),
            stages=[*deployment.stages, quantized.model_copy(update=in_lava_stage)],
            verify=verification,
            energy=energy,
            energy_reduction=energy.profiles[target.name].reduction,
            optimization=search,
            pruning=self.pruning,
            removed=removed_from(self.network, self.data.test),
            class_names=self.data.class_names,
            inputs=input_map(deployment.network, recipe, Workbench(self.data, self.settings)),
            rasters=rasters,
            explanation=deployment.explainer.explanation(),
            provenance=publishing.provenance(destination, self.subject.name, self.data, bundle),
        )
