"""The whole flow."""

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.deployment import Destination, deploy, stage
from cqp_deploy.model.network import Network
from cqp_deploy.pruning.plan import Plan
from cqp_deploy.pruning.prune import prune_network
from cqp_deploy.publishing import Output, publish, rescuing
from cqp_deploy.reporting.results import Report
from cqp_deploy.training.schedule import Context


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


def optimize_pipeline(): ...
