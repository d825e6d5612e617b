import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer

import cender
from cender import CenderError, nn
from cender.inputs.atlas import shipped_atlas
from cender.matcher.data import HeadCopies
from cender.matcher.module import train_matcher
from cender.matcher.network import NetworkMatcher, build_features, build_network
from cender.naming.heads import MIRROR, Head, normalise_colours
from cender.store.atlas import SHIPPED_ATLAS, read_atlas, save_atlas
from tests.naming.animals import RGB, XYZ, draw_head, share_correct

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")
STORED = Path(__file__).parents[1] / "formats/atlas-2"


def as_head(seed):
    table = draw_head(seed, count=100)
    return Head(table[XYZ].to_numpy(), table[RGB].to_numpy(), table["name"].to_numpy(object))


def posed(seed):
    table = draw_head(seed, turned=False)
    return table[XYZ].to_numpy(), normalise_colours(table[RGB].to_numpy()), table["name"]


@pytest.fixture(scope="module")
def matcher():
    return NetworkMatcher(build_network(shipped_atlas()), shipped_atlas())


def test_the_shipped_matcher_names_by_itself_and_sees_a_mirror_image(matcher):
    positions, colours, names = posed(0)
    plain, mirrored = (matcher(positions * hand, colours) for hand in (1, MIRROR))
    assert (shipped_atlas().names[plain.log_odds.argmax(axis=1)] == names).mean() > 0.9
    assert plain.mirror_lead == pytest.approx(-mirrored.mirror_lead, abs=1e-4)
    assert mirrored.mirror_lead > 2


@torch.no_grad()
def test_neither_the_order_of_the_nuclei_nor_padding_changes_a_score():
    network, order = build_network(shipped_atlas()), np.random.default_rng(0).permutation(150)
    features = torch.from_numpy(build_features(*posed(1)[:2]))[None]
    padded = torch.cat([features[:, order], torch.ones(1, 30, features.shape[2])], 1)
    plain = network(features, torch.ones(1, 150, dtype=torch.bool))
    other = network(padded, torch.arange(180)[None] < 150)
    torch.testing.assert_close(other.scores[:, :150], plain.scores[:, order], atol=0.02, rtol=0)
    torch.testing.assert_close(other.mirrored, plain.mirrored, atol=0.01, rtol=0)


def test_a_copy_keeps_each_nucleus_near_the_cell_that_it_is_to_be_named():
    head, atlas = as_head(0), shipped_atlas()
    torch.manual_seed(0)
    copies, mirrored, coloured = HeadCopies([head], atlas, 4), [], []
    for batch in map(copies.__getitem__, range(4)):
        for features, present, cells, weights, flag in zip(*batch, strict=True):
            named = present & (weights == 1)
            offsets = 10 * features[named, :3].numpy() - atlas.positions.mean[cells[named]]
            assert len(cells[named].unique()) == named.sum() >= 20
            assert (np.median(np.abs(offsets), axis=0) < [7, 5, 5]).all()
            mirrored.append(bool(flag))
            coloured.append(bool(features[:, -1].any()))
    assert 5 < sum(mirrored) < 27 and 5 < sum(coloured) < 27


# In this lab's strain, the cells of each pair have traded places and colours.
TRADED = {"AVA": "RIA", "ASK": "AWC", "OLL": "URB"}
TRADES = {a + s: b + s for x, y in TRADED.items() for a, b in ((x, y), (y, x)) for s in "LR"}


def draw_strain(seed):
    head = draw_head(seed, count=110)
    return head.assign(name=head["name"].replace(TRADES), animal=seed)


@pytest.mark.slow
def test_tuning_learns_a_labs_strain_and_keeps_the_rest(tmp_path):
    animals = pd.concat(map(draw_strain, range(10, 22)))
    tuned = cender.atlas(animals, tune="shipped", out=tmp_path, matcher={"steps": 20})
    truth = pd.concat(map(draw_strain, (6, 7)))
    traded = truth["name"].isin(TRADES).to_numpy()
    before, after = (
        cender.name(truth.drop(columns="name"), atlas=it, mirrored=False).names
        for it in (None, tuned)
    )
    assert share_correct(before[traded], truth[traded]) < 0.1
    assert share_correct(after[traded], truth[traded]) > 0.4
    assert share_correct(after[~traded], truth[~traded]) > 0.9


@pytest.mark.slow
def test_training_lowers_the_loss_on_other_animals():
    atlas, known, other = replace(shipped_atlas(), matcher=None), range(6), range(6, 9)
    trained = train_matcher(atlas, list(map(as_head, known)), 40, torch.device("cpu"), 0)
    copies = HeadCopies(list(map(as_head, other)), atlas, 3)
    batches = [copies[index] for index in range(3)]
    torch.manual_seed(0)  # the weights that training started from
    with torch.no_grad():
        before, after = (
            sum(module.loss(module(batch.features, batch.present), batch) for batch in batches)
            for module in (nn.NameMatcher(it, loss=nn.MatchLoss()) for it in (atlas, trained))
        )
    assert after < 0.95 * before


@pytest.mark.slow
def test_the_module_trains_with_a_plain_trainer_and_comes_back(tmp_path):
    torch.manual_seed(0)
    animals = pd.concat(draw_head(seed).assign(animal=f"worm {seed}") for seed in range(6))
    data = nn.NamingDataModule(animals, matcher={"steps": 3})
    assert sorted(np.concatenate(list(data.split.values()))) == sorted(set(animals["animal"]))
    module = nn.NameMatcher(data.atlas)
    start = module.network.keys.detach().clone()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(module, datamodule=data)
    assert trainer.callback_metrics["validation/top1"] > 0.8
    assert not module.network.keys.equal(start)

    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = nn.NameMatcher.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    assert trainer.test(loaded, datamodule=data, verbose=False)[0]["test/top1"] > 0.8
    loaded.save_atlas(tmp_path / "atlas")
    predicted = trainer.predict(loaded, datamodule=data)[0]
    first = draw_head(0).drop(columns="name")
    named = cender.name(first, atlas=tmp_path / "atlas", mirrored=False).names
    assert list(predicted["name"]) == list(named["name"])
    with pytest.raises(CenderError, match="overwrite"):
        nn.NameMatcher().save_atlas(tmp_path / "atlas")


@pytest.mark.slow
def test_the_same_seed_trains_the_same_matcher_and_a_repeated_command_none(tmp_path):
    options = {"tune": "shipped", "matcher": {"steps": 2}}
    first, second = (cender.atlas(draw_head(0), out=tmp_path / it, **options) for it in "ab")
    assert (first / "matcher.npz").read_bytes() == (second / "matcher.npz").read_bytes()
    written = (first / "matcher.npz").stat().st_mtime_ns
    cender.atlas(draw_head(0), out=first, **options)
    assert (first / "matcher.npz").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda it: it, {"tune": "nowhere"}, "no atlas folder"),
        (lambda it: it, {"tune": "shipped", "preset": "paper"}, "has no matcher"),
        (lambda it: it[:15], {"tune": "shipped"}, "20 to 1000 nuclei"),
        (lambda it: it.assign(name="X" + it["name"]), {"tune": "shipped"}, "the atlas's names"),
        (lambda it: it.assign(name=it["name"] + "X"), {"matcher": {"steps": 5}}, "needs pairs"),
    ],
)
def test_what_cannot_be_tuned_is_explained(change, settings, message, tmp_path):
    with pytest.raises(CenderError, match=message):
        cender.atlas(change(draw_head(0)), out=tmp_path, **settings)


def test_the_tuned_atlas_is_never_replaced(tmp_path):
    folder = shutil.copytree(SHIPPED_ATLAS, tmp_path / "atlas")
    with pytest.raises(CenderError, match="must stay"):
        cender.atlas(draw_head(0), tune=folder, out=folder, overwrite=True)


def test_a_matcher_of_another_atlas_is_refused(tmp_path):
    foreign = read_atlas(STORED / "atlas").matcher
    save_atlas(replace(shipped_atlas(), matcher=foreign), tmp_path, overwrite=False)
    with pytest.raises(CenderError, match="does not fit its cells"):
        cender.name(draw_head(0)[XYZ], atlas=tmp_path)


def test_a_stored_matcher_gives_the_scores_that_it_gave():
    atlas, animal = read_atlas(STORED / "atlas"), pd.read_csv(STORED / "animal.csv")
    colours = normalise_colours(animal[RGB].to_numpy())
    scores = NetworkMatcher(build_network(atlas), atlas)(animal[XYZ].to_numpy(), colours)
    np.testing.assert_allclose(scores.log_odds.max(axis=1), animal["best_score"], atol=0.01)
    named = cender.name(animal[XYZ + RGB], atlas=STORED / "atlas", mirrored=False).names
    assert share_correct(named, animal) == 1
