import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cender
from cender.config import load_config
from cender.core.types import Points
from cender.tracking.recognizer.assignment import References, assign_ids
from cender.tracking.recognizer.data import build_examples, learnable_ids
from cender.tracking.recognizer.features import features_in_frame, volume_features
from cender.tracking.recognizer.losses import MarginLoss
from cender.tracking.recognizer.module import Recognizer, train_recognizer
from cender.tracking.recognizer.network import FeatureScaler


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def test_the_margin_loss_is_equation_10():
    loss = MarginLoss(s=4, m1=1.1, m2=0.2, m3=0.05)(torch.tensor([[0.2, 0.8]]), torch.tensor([1]))
    true = math.exp(4 * (math.cos(1.1 * math.acos(0.8) + 0.2) - 0.05))
    assert float(loss) == pytest.approx(-math.log(true / (true + math.exp(4 * 0.2))), rel=1e-5)


def test_the_loss_keeps_rising_as_the_angle_nears_a_half_turn():
    cosines = [torch.tensor([[math.cos(angle), 0]]) for angle in np.linspace(2, 3.1, 12)]
    losses = [float(MarginLoss(4, 1.3, 0.3, 0)(c, torch.tensor([0]))) for c in cosines]
    assert (np.diff(losses) > 0).all()


def test_the_papers_recognizer_has_the_published_size(paper):
    recognizer = Recognizer(np.arange(163), tracker=paper.tracker)
    assert sum(weight.numel() for weight in recognizer.parameters()) == 237_208


@given(st.integers(1, 9), st.integers(1, 9), st.booleans(), st.booleans(), st.integers(0, 10**6))
def test_no_id_is_given_twice_and_known_ids_stay(
    config, paper, count, classes, extra, cosine, seed
):
    rng = np.random.default_rng(seed)
    references = References(10 * np.arange(classes), unit(rng.normal(size=(classes + extra, 3))))
    known = np.where(rng.random(count) < 0.3, 10 * rng.permutation(count), -1)
    embeddings = unit(rng.normal(size=(2, count, 3)))
    answer = assign_ids(embeddings, known, references, (paper if cosine else config).tracker)
    given_ids = answer.ids[answer.ids != -1]
    assert len(set(given_ids)) == len(given_ids)
    assert set(given_ids) <= {*references.ids, *known}
    assert (answer.ids[known != -1] == known[known != -1]).all()
    assert (np.isnan(answer.confidence) == (answer.ids == -1)).all()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_closer_neuron_wins_an_identity_and_other_neurons_take_the_extra_class(preset):
    references = References(np.array([7, 9]), np.eye(3))
    embeddings = unit(np.array([[[1, 0.9, 0], [1, 0, 0], [0, 0, 1], [0, 0.1, 1]]]))
    answer = assign_ids(
        embeddings, np.full(4, -1), references, load_config({"preset": preset}).tracker
    )
    assert list(answer.ids) == [9, 7, -1, -1]


def test_a_neuron_that_also_resembles_the_extra_class_keeps_its_identity(paper):
    references = References(np.array([7]), np.eye(3)[:2])
    embeddings = unit(np.array([[[0.7, 0.7, 0], [0.3, 0, 1]]]))
    assert list(assign_ids(embeddings, np.full(2, -1), references, paper.tracker).ids) == [7, -1]


def test_the_farthest_neighbours_do_not_outweigh_the_density(worm, workspace):
    settings = load_config({"preset": "paper", "tracker.training.epochs": 1}).tracker
    recognizer = train_recognizer([worm.truth(0), worm.truth(9)], [], settings, workspace)
    inputs = []
    recognizer.network.register_forward_pre_hook(lambda _, given: inputs.extend(given))
    recognizer.embed([volume_features(worm.truth(20), settings)])
    knn, density = inputs[0].std(dim=0).tensor_split([3 * settings.k])
    assert knn.view(3, -1)[:, 10:].max() < 0.25 * density.median()


def test_unlabelled_and_rare_neurons_form_the_extra_class(paper):
    positions = np.random.default_rng(0).random((3, 3))
    volumes = [Points(positions, np.array(ids)) for ids in ([50, 4, -1], [4, 50, 8])]
    ids = learnable_ids(volumes, min_presence=0.6)
    assert list(ids) == [4, 50]
    for order, classes in ((ids, [0, 1, 2, 1, 0, 2]), (ids[::-1], [1, 0, 2, 0, 1, 2])):
        examples = build_examples(volumes, [], order, paper.tracker, 0)
        assert examples.training.arrays[1].tolist() == classes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "floor"),
    [
        ({"tracker.training": {"copies": 200, "epochs": 4, "learning_rate": 0.003}}, 0.99),
        ({"preset": "paper", "tracker.training": {"epochs": 20, "learning_rate": 0.002}}, 0.67),
    ],
)
def test_a_trained_recognizer_identifies_later_postures(worm, workspace, settings, floor):
    volumes = [worm.truth(t) for t in range(0, 200, 6)]
    recognizer = train_recognizer(
        volumes[:22], volumes[22:24], load_config(settings).tracker, workspace
    )
    tested = volumes[24:]
    answers = recognizer.identify([Points.unidentified(v.positions, v.regions) for v in tested])
    assert np.mean([(a.ids == v.ids).mean() for a, v in zip(answers, tested, strict=True)]) > floor


def test_scaled_features_do_not_jump_where_the_angle_does(paper):
    def scaled(y):
        cloud = np.array([[0.0, 0, 0], [-3, y, 0]])
        features = features_in_frame(Points.unidentified(cloud), cloud, paper.tracker)[:1]
        return features[:, :75], FeatureScaler(paper.tracker)(torch.from_numpy(features))[:, :75]

    raw, smooth = (abs(a - b).max() for a, b in zip(scaled(0.01), scaled(-0.01), strict=True))
    assert raw > 1.9 and smooth < 0.02


@pytest.mark.slow
def test_the_published_method_learns_a_real_worm_from_30_volumes(data, tmp_path):
    """In a fifth of its epochs."""
    points = pd.read_csv(data / "nerve/points.csv")
    settings = {"preset": "paper", "training.volumes": 30, "tracker.training.epochs": 60}
    model = cender.train(points, out=tmp_path, **settings)
    sample = points[points["t"] % 10 == 0]
    tracked = cender.track(sample.drop(columns="id"), model=model)
    assert cender.evaluate(tracked, labels=sample, model=model)["top1"] > 0.8
