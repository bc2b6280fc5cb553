"""The whole flow."""

from cqp_deploy.caching import Store
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.deployment import Destination, deploy, finish, stage
from cqp_deploy.model.network import Network
from cqp_deploy.optimization.goal import Goal
from cqp_deploy.optimization.search import Search
from cqp_deploy.optimization.workshop import Workshop
from cqp_deploy.pruning.plan import Plan
from cqp_deploy.pruning.prune import prune_network
from cqp_deploy.pruning.to_fit import Budget
from cqp_deploy.publishing import Output, publish, rescuing
from cqp_deploy.reporting.results import Report
from cqp_deploy.training.schedule import Context
from cqp_deploy.truncation import time_record


def run_pipeline(
    dense: Network,
    data: Dataset,
    plan: Plan,
    destination: Destination,
    output: Output,
    context: Context,
) -> Report:
    with rescuing(dense, output):
        pruned = prune_network(dense, data.train, plan, destination.budget, context).network
    with rescuing(pruned, output):
        deployment = deploy(pruned, data, destination, context)  # adapt, truncate, quantise, place
        stages = [stage("dense", dense, data), stage("pruned", pruned, data)]
        return publish(deployment, stages, data, output, context)  # export, verify, count energy


def optimize_pipeline(
    network: Network,
    untrained: bool,
    data: Dataset,
    goal: Goal,
    budget: Budget,
    output: Output,
    context: Context,
) -> Report:
    workshop = Workshop(data, budget.target, context, Store(output.folder / "cache"), goal)
    dense = workshop.train_dense(network) if untrained else network
    best, optimization = Search(dense, workshop, goal, budget).run()
    stages = [stage("dense", dense, data), stage("optimized", best, data)]
    deployment = finish(
        best, time_record(dense, best, data), [], data, Destination(budget), context
    )
    return publish(deployment, stages, data, output, context, optimization)
