"""The whole flow."""

from dataclasses import replace

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.flow.deployment import ExportSettings, deploy, finish, stage
from cqp_deploy.flow.publishing import Output, publish
from cqp_deploy.flow.rescue import rescuing
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.prune import prune_network, prune_while_free
from cqp_deploy.passes.truncate import time_record
from cqp_deploy.reporting.results import PruningChoice, Report
from cqp_deploy.search.goal import Goal
from cqp_deploy.search.search import Search
from cqp_deploy.search.steps import SearchSteps
from cqp_deploy.training.cache import ResultCache
from cqp_deploy.training.schedule import TrainingSettings


def run_pipeline(
    dense: Network,
    data: Dataset,
    plan: PruningPlan,
    export_settings: ExportSettings,
    output: Output,
    settings: TrainingSettings,
) -> Report:
    if plan.recipe == "paper":
        dense = replace(dense, history=dense.history.model_copy(update={"recipe": "paper"}))
    with rescuing(dense, output.folder):
        if plan.at_most:
            pruned, sparsity = prune_while_free(dense, data, plan, export_settings.limits, settings)
        else:
            sparsity = plan.sparsity
            pruned = prune_network(
                dense, data.train, plan, export_settings.limits, settings
            ).network
    with rescuing(pruned, output.folder):
        # Adapt, truncate, quantise and place.
        deployment = deploy(pruned, data, export_settings, settings)
        stages = [stage("dense", dense, data), stage("pruned", pruned, data)]
        choice = PruningChoice(sparsity=sparsity, automatic=plan.at_most)
        return publish(deployment, stages, data, output, settings, choice)  # export, verify, price


def optimize_pipeline(
    network: Network,
    untrained: bool,
    data: Dataset,
    goal: Goal,
    export_settings: ExportSettings,
    output: Output,
    settings: TrainingSettings,
) -> Report:
    limits, cache = export_settings.limits, ResultCache(output.folder / "cache")
    steps = SearchSteps(data, limits.target, settings, cache, goal, export_settings.objective)
    with rescuing(network, output.folder):
        dense = steps.train_dense(network) if untrained else network
    with rescuing(dense, output.folder):
        best, optimization = Search(dense, steps, goal, limits).run()
    with rescuing(best, output.folder):
        stages = [stage("dense", dense, data), stage("optimized", best, data)]
        deployment = finish(
            best, time_record(dense, best, data), [], data, export_settings, settings
        )
        return publish(deployment, stages, data, output, settings, optimization)
