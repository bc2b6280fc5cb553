import json

import pytest
import torch
from builders import connection, random_network
from hypothesis import given, settings
from hypothesis import strategies as st

import cqp_deploy
from cqp_deploy import CheckError, InputError
from cqp_deploy.hardware.fit.check import check_fit
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.loading import BUILT_IN, load_profile, load_target
from cqp_deploy.ir.connections import Node
from cqp_deploy.ir.neurons.graded import Relu, SigmaDelta
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.topology import Topology


def topology(sizes, density=1.0, recurrent=False, seed=0, graded=False):
    generator = torch.Generator().manual_seed(seed)
    layers = []
    for index, size in enumerate(sizes[1:]):
        shapes = {"input": sizes[index]} | ({"recurrent": size} if recurrent else {})
        incoming = (
            connection(index, (torch.rand(size, n, generator=generator) < density).float(), role)
            for role, n in shapes.items()
        )
        layers.append(Node(f"fc{index + 1}", (size,), tuple(incoming), Lif.of(size)))
    return Topology(tuple(layers), graded)


def profile_file(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    return tmp_path / "mine.toml"


def test_the_network_that_intels_compiler_placed(test_data):
    fit = cqp_deploy.check(test_data / "samples/netx/trained_mnist_network.net", target="loihi2")
    assert [core.layer for core in fit.core_use] == ["layer/0"] * 3 + ["layer/1", "layer/2"]
    for core, percents in zip(
        (0, 3, 4), [(4.9, 78.4, 67.14), (0.8, 16.8, 14.72), (0.4, 1.6, 1.71)], strict=True
    ):
        used = fit.core_use[core].used
        found = [
            100 * used[key] / fit.limits[key]
            for key in ("input_axons", "synapse_words", "memory_words")
        ]
        assert found == pytest.approx(percents, abs=0.02)


@pytest.mark.parametrize(
    ("targets", "bits", "words"),
    [(100, 3, 24), (100, 4, 26), (50, 6, 15), (256, 8, 81), (128, 8, 41)],
)
def test_dense_words_for_an_axon_are_those_that_intels_compiler_printed(
    targets, bits, words, loihi2
):
    weight = torch.full((targets, 1), 2 ** (9 - bits), dtype=torch.int32)
    layer = Node("fc", (targets,), (connection(0, weight),), Lif.of(targets))
    (placed,) = place(Topology((layer,), False), loihi2, sparse=False).layers
    assert placed.usage[0]["synapse_words"] == words


def test_the_older_compiler_needs_more_cores():
    cores = [place(topology((784, 96)), load_target(n)).cores for n in ("loihi2", "loihi2-older")]
    assert cores == [2, 3]


def test_a_bundle_is_checked_on_its_own_target(model_file, cli):
    cqp_deploy.export(model_file, target="loihi1", chips=2)
    fit = json.loads(cli("check", "bundle", "--json").stdout)
    assert (fit["target"], fit["cores_available"]) == ("loihi1", 256)
    assert cqp_deploy.check("bundle", chips=1).cores_available == 128
    assert cqp_deploy.check("bundle", target="loihi2").target == "loihi2"


def test_loihi_1_synapse_words_by_hand():
    (dense,) = place(topology((10, 100)), load_target("loihi1")).layers
    assert dense.usage[0]["synapse_words"] == 10 * 14  # 2 · (10 + 7) + 100 · 8 bits an axon
    (sparse,) = place(topology((10, 100)), load_target("loihi1"), sparse=True).layers
    assert sparse.usage[0]["synapse_words"] == 10 * 24  # 2 · 10 + 100 · (8 + 7)


@pytest.mark.parametrize("name", ["loihi1", "loihi2"])
def test_sparse_storage_is_chosen_only_where_it_is_smaller(name):
    chosen = [
        place(topology((300, 100), d), load_target(name)).layers[0].sparse for d in (0.2, 0.9)
    ]
    assert chosen == [True, False]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    sizes=st.lists(st.integers(1, 1500), min_size=2, max_size=4),
    density=st.sampled_from([0.01, 0.3, 1.0]),
    recurrent=st.booleans(),
    name=st.sampled_from(["loihi1", "loihi2"]),
)
def test_every_neuron_is_placed_once_and_no_core_passes_a_limit(sizes, density, recurrent, name):
    network = topology(sizes, density, recurrent)
    placement = place(network, load_target(name, chips=64))
    fit = check_fit(placement)
    assert fit.fits
    assert all(
        core.used[key] <= limit for core in fit.core_use for key, limit in fit.limits.items()
    )
    for index, layer in enumerate(placement.layers):
        assert [n for tile in layer.tiles for n in tile.channels] == list(range(sizes[index + 1]))

        def reached(placed, wiring):
            """Cores × sources, counted again without the placer."""
            present = placed.node.incoming[wiring].weight != 0
            return torch.stack(
                [present[t.channels].any(dim=0) | (not placed.sparse) for t in placed.tiles]
            )

        axons = sum(reached(layer, wiring).sum(dim=1) for wiring in range(1 + recurrent))
        routes = reached(layer, 1).sum(dim=0) if recurrent else torch.zeros(sizes[index + 1])
        routes = routes + sum(
            reached(after, 0).sum(dim=0) for after in placement.layers[index + 1 : index + 2]
        )
        assert [used["input_axons"] for used in layer.usage] == axons.tolist()
        assert [used["output_axons"] for used in layer.usage] == [
            routes[tile.channels].sum() for tile in layer.tiles
        ]


def test_all_violations_come_at_once_each_with_a_remedy():
    fit = check_fit(place(topology((5000, 4000, 10), graded=True), load_target("loihi1")))
    assert [(v.layer, v.resource) for v in fit.violations] == [
        ("fc1", "graded_inputs"),
        ("fc1", "input_axons"),
        (None, "cores"),
    ]
    assert "904 over the limit of 4,096" in str(fit.violations[1])
    assert "--max-fan-in 4093" in str(fit.violations[1])
    assert "--chips 2" in str(fit.violations[2])


def test_export_refuses_what_does_not_fit_and_a_board_takes_it(tmp_path, cli):
    target = profile_file(tmp_path, 'extends = "loihi2"\n[chip]\ncores = 2\n[core]\nneurons = 8')
    save_network(random_network(), tmp_path / "model")
    assert cli("check", "model", "--target", target).exit_code == 1
    with pytest.raises(CheckError, match=r"needs 3 cores, 1 over.*'fc1' takes 2"):
        cqp_deploy.export(tmp_path / "model", target=target)
    assert not (tmp_path / "bundle").exists()
    assert [
        core.chip for core in cqp_deploy.export("model", target=target, chips=2).fit.core_use
    ] == [0, 0, 1]


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_figure_has_a_named_source(name):
    profile = load_profile(name)
    assert {figure.source for _, figure in profile.figures()} == set(profile.sources.values())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_saved_on_windows(tmp_path, encoding):
    text = 'description = "Puce améliorée"\r\n[energy_pj]\r\nsynop_dense = 2.5\r\n'
    profile = load_profile(profile_file(tmp_path, text, encoding))
    assert (profile.name, profile.description) == ("mine", "Puce améliorée")
    assert (profile.energy_pj.synop_dense.value, profile.energy_basis) == (2.5, "assumed")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[core]\nneurones = 5", r"core\.neurones.*did you mean 'neurons'"),
        ("[core]\nneurons = 0", r"core\.neurons"),
        ("[core]\nneurons = 2.5", r"core\.neurons"),
        ("[energy_pj]\nfiring = -1", r"energy_pj\.firing"),
        ("[energy_pj]\nfiring = nan", r"energy_pj\.firing"),
        ('[energy_pj]\nfiring = {value = 1, basis = "guessed", source = "x"}', r"firing\.basis"),
        ("[energy_pj]\nfiring = 2,5", "line 3"),
        ("format_version = 2", "Upgrade"),
    ],
)
def test_a_bad_key_or_value_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_profile(profile_file(tmp_path, f'extends = "loihi2"\n{text}'))


@pytest.mark.parametrize(
    ("neuron", "notes"),
    [(Relu(), 1), (SigmaDelta(), 0), (Lif.of(4), 0)],
    ids=["relu", "delta", "lif"],
)
def test_the_fit_of_a_float_network_says_that_graded_neurons_are_untried(neuron, notes):
    layer = Node("fc", (4,), (connection(0, torch.ones(4, 4)),), neuron)
    fit = check_fit(place(Topology((layer,), False), load_target("loihi2")))
    assert sum("no public record" in note for note in fit.notes) == notes
