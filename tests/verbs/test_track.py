import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial import KDTree

import cender
from cender import CenderError
from cender.core.paths import CHECKPOINTS
from cender.evaluation.scores import rename_answers, score_answers
from cender.simulation.worm import degrade_points

XYZ = ["x", "y", "z"]


@pytest.fixture(scope="module")
def points(worm):
    return degrade_points([worm.truth(t) for t in range(0, 120, 2)], seed=0)


@pytest.fixture(scope="module")
def label_free(points):
    return cender.track(points.drop(columns="id"))


@pytest.fixture(scope="module")
def few_shot(points, tmp_path_factory):
    """From three volumes in which only the even ids are labelled."""
    labels = points[points["t"].isin([3, 25, 50])]
    labels = labels.assign(id=labels["id"].where(labels["id"] % 2 == 0))
    brief = {"copies": 100}
    return cender.train(labels, out=tmp_path_factory.mktemp("few"), tracker={"training": brief})


def answers(points, results):
    tracked = results.neurons.set_axis(points.index)
    return points.assign(given=tracked["id"], confidence=tracked["confidence"])


def accuracy_without_labels(points, **settings):
    tracked = cender.track(points.drop(columns="id"), **settings)
    return score_answers(rename_answers(answers(points, tracked)))["accuracy"]


@pytest.mark.slow
def test_without_labels_the_neurons_are_counted_and_identified_with_honest_confidence(
    points, label_free
):
    scores = score_answers(rename_answers(answers(points, label_free)))
    assert scores["accuracy"] > 0.98
    assert scores["calibration_error"] < 0.025
    assert abs(label_free.neurons["id"].nunique() - points["id"].nunique()) <= 1


@pytest.mark.slow
def test_a_neuron_that_the_first_volume_lacks_still_gets_an_identity(points):
    some = points[points["t"] < 20]
    lacking = some[(some["t"] > 0) | (some["id"] % 5 > 0)]
    assert accuracy_without_labels(lacking, tracker={"template": 0}) > 0.96
    assert accuracy_without_labels(lacking, tracker={"template": 0, "discover": False}) < 0.75


@pytest.mark.parametrize(
    ("volumes", "floor"), [([4], 0.999), ([4, 31], 0.97), (range(0, 56, 8), 0.935)]
)
def test_short_recordings(points, volumes, floor):
    assert accuracy_without_labels(points[points["t"].isin(volumes)]) > floor


@pytest.mark.slow
def test_volumes_in_any_order_or_named_by_animal(points):
    some, order = points[points["t"] < 20], np.random.default_rng(0).permutation(20)
    assert accuracy_without_labels(some.assign(t=order[some["t"]])) > 0.965
    named = some.assign(animal="w" + some["t"].astype(str)).drop(columns=["t", "id"])
    tracked = cender.track(named, tracker={"template": "w3"})
    assert score_answers(rename_answers(answers(some, tracked)))["accuracy"] > 0.965
    assert list(tracked.filled.columns[:2]) == ["animal", "id"]


@pytest.mark.slow
def test_an_immobilized_animal(worm):
    assert accuracy_without_labels(degrade_points([worm.truth(0)] * 12, seed=1)) > 0.99


@pytest.mark.parametrize(
    "cloud",
    [np.zeros((1, 3)), np.eye(3) * 9, np.zeros((12, 3)), np.outer(range(20), [4, 0, 0])],
    ids=["one", "three", "coincident", "line"],
)
def test_degenerate_clouds_get_each_id_at_most_once(cloud):
    rows = np.vstack([np.column_stack([np.full(len(cloud), t), cloud]) for t in range(3)])
    neurons = cender.track(rows).neurons
    assert len(neurons) == len(rows)
    assert not neurons[neurons["id"] >= 0].duplicated(["t", "id"]).any()


@pytest.mark.slow
def test_bad_volumes_score_low_and_harm_no_others(points):
    rng, some = np.random.default_rng(0), points[points["t"] < 30].copy()
    blurred = some["t"].isin([0, 10])
    some.loc[blurred, XYZ] += rng.normal(0, 6, (blurred.sum(), 3))
    halved = (some["t"] == 15) & (some["x"] > some.query("t == 15")["x"].median())
    some = some[~halved & (some["t"] != 20)]
    tracked = cender.track(some.drop(columns="id"))
    given = rename_answers(answers(some, tracked))
    for t in (1, 11, 16, 21):
        assert score_answers(given[given["t"] == t])["accuracy"] > 0.97
    quality = tracked.volumes.set_index("t")["quality"]
    assert quality[[0, 10, 15]].max() < 0.3 and quality.drop([0, 10, 15]).min() > 0.88
    bad = given[given["t"].isin([0, 10, 15]) & (given["confidence"] > 0.5)]
    assert (bad["id"] != bad["given"]).sum() < 0.025 * given["t"].isin([0, 10, 15]).sum()


@pytest.mark.slow
def test_gaps_are_filled_in_a_table_of_their_own(worm, points, label_free):
    given = answers(points, label_free)
    names = given[given["given"] >= 0].groupby("given")["id"].agg(lambda ids: ids.mode()[0])
    assert label_free.filled.merge(label_free.neurons, on=["t", "id"]).empty
    assert len(label_free.filled) > 0.05 * len(points)
    errors = []
    for t, filled in label_free.filled.groupby("t"):
        truth = worm.truth(2 * t)
        true = pd.DataFrame(truth.positions, truth.ids).reindex(names[filled["id"]])
        errors += list(np.linalg.norm(filled[XYZ].to_numpy() - true.to_numpy(), axis=1))
    assert np.nanmedian(errors) < 1.2


@pytest.mark.slow
def test_the_threshold_only_takes_answers_away(points, few_shot):
    some = points[points["t"] < 4].drop(columns="id")
    loose, strict = (
        cender.track(some, model=few_shot, tracker={"min_confidence": limit, "fill": False}).neurons
        for limit in (0, 0.9495)
    )
    assert list(strict["id"]) == list(loose["id"].where(loose["confidence"] > 0.9495, -1))
    assert 0 < (strict["id"] >= 0).sum() < (loose["id"] >= 0).sum()


@pytest.mark.slow
def test_partly_labelled_volumes_teach_their_ids_and_the_rest_can_be_numbered(points, few_shot):
    tracked = cender.track(points.drop(columns="id"), model=few_shot)
    assert (tracked.neurons["id"].replace(-1, 0) % 2 == 0).all()
    even = answers(points.assign(id=points["id"].where(points["id"] % 2 == 0, -1)), tracked)
    assert score_answers(even)["accuracy"] > 0.975
    assert (even["given"] == even["id"])[even["given"] >= 0].mean() > 0.965
    assert not {3, 25, 50} & set(tracked.to_label["t"])
    assert tracked.to_label["reason"].value_counts().to_dict() == {"posture": 10, "doubt": 10}
    assert accuracy_without_labels(points, model=few_shot, tracker={"other_ids": True}) > 0.975


@pytest.mark.slow
def test_one_labelled_volume_loses_no_neuron_that_it_lacks_or_labels_on_a_second_detection(
    points, tmp_path
):
    some = points[points["t"] < 25]
    first = some[(some["t"] == 0) & (some["id"] >= 0)]
    # The second detection is far from other nuclei, so that it cannot pass for a missed one.
    first = first.iloc[KDTree(first[XYZ]).query(first[XYZ], 2)[0][:, 1].argsort()[::-1]]
    lacking, doubled = first["id"].iloc[1:6], first.iloc[:1]
    labels = some.assign(id=first["id"].iloc[6:]).fillna({"id": -1})
    labels = pd.concat([labels, doubled.assign(z=doubled["z"] + 3)]).astype({"id": int})
    cender.train(labels, out=tmp_path, tracker={"training": {"copies": 30}})
    given = answers(some, cender.track(some.drop(columns="id"), model=tmp_path))
    assert score_answers(given[given["id"].isin(doubled["id"])])["accuracy"] > 0.9
    numbered = given[given["id"].isin(lacking)]
    assert score_answers(rename_answers(numbered))["accuracy"] > 0.9
    assert (numbered["given"] > labels["id"].max()).mean() > 0.9
    only = cender.track(first.drop(columns="id"), model=tmp_path, tracker={"other_ids": False})
    assert only.neurons["id"].isin(labels["id"]).all()


def test_training_tunes_the_network_without_spoiling_it(points, few_shot):
    """The shape model is left out, since it would make up for a poor network."""
    tuned, shipped = (
        torch.load(it / "recognizer.pt") for it in (few_shot, CHECKPOINTS / "default")
    )
    assert not torch.equal(tuned["network.1.weight"], shipped["network.1.weight"])
    even = points[points["t"] % 4 == 0]
    alone = {"assignment": "probability", "fill": False}
    tracked = cender.track(even.drop(columns="id"), model=few_shot, tracker=alone)
    even = even.assign(id=even["id"].where(even["id"] % 2 == 0, -1))
    assert score_answers(answers(even, tracked))["accuracy"] > 0.89


@pytest.mark.slow
def test_neighbouring_volumes_raise_the_confidence_of_right_ids(points, few_shot):
    some, totals = points[points["t"] < 12], []
    for time in (True, False):
        settings = {"time": time, "adapt": False}
        given = answers(
            some, cender.track(some.drop(columns="id"), model=few_shot, tracker=settings)
        )
        totals.append(given.query("id == given")["confidence"].sum())
    assert totals[0] > 1.02 * totals[1]


@pytest.mark.slow
def test_given_ids_come_back_unchanged_even_if_wrong_and_name_their_neuron_elsewhere(points):
    some = points[points["t"] < 12]
    labelled = (some["t"] == 3) & (some["id"] >= 0) | (some.index % 50 == 0) & (some["id"] >= 0)
    given = some["id"].where(labelled, -1)
    given[some.index[(some["t"] == 7) & ~labelled][0]] = 9999
    table = some.assign(id=given, note="mine").sample(frac=1, random_state=1, ignore_index=True)
    tracked = cender.track(table).neurons
    pd.testing.assert_frame_equal(tracked[["t", *XYZ, "note"]], table[["t", *XYZ, "note"]])
    assert (tracked["id"] == table["id"])[table["id"] >= 0].all()
    assert (tracked["confidence"] == 1)[table["id"] >= 0].all()
    both = tracked.merge(some[some["id"].isin(given) & (some["id"] >= 0)], on=["t", *XYZ])
    assert (both["id_x"] == both["id_y"]).mean() > 0.955


@pytest.mark.slow
def test_earlier_ids_keep_their_confidence_or_are_given_anew(points, few_shot, tmp_path, caplog):
    earlier = cender.track(points[points["t"] < 3].drop(columns="id"), out=tmp_path).neurons
    named = earlier["id"] >= 0
    kept = cender.track(tmp_path, model=few_shot).neurons
    assert kept[named][["id", "confidence"]].equals(earlier[named][["id", "confidence"]])
    assert "disagree with the model's" in caplog.text
    earlier.assign(id=earlier["id"].replace(0, 900)).to_csv(tmp_path / "neurons.csv", index=False)
    assert (cender.track(tmp_path).neurons["confidence"][named] == 1).all()
    anew = cender.track(earlier, model=few_shot, tracker={"anchors": False}).neurons
    assert (anew["id"] == points["id"][anew.index])[anew["id"] >= 0].mean() > 0.92


@pytest.mark.slow
def test_ids_that_are_new_to_the_model_are_carried_to_other_volumes(points, few_shot):
    some = points[points["t"] < 5]
    new = some["id"].isin(some.query("t == 0 and id % 10 == 1")["id"])
    table = some.assign(id=some["id"].where(new & (some["t"] == 0), -1))
    tracked = cender.track(table, model=few_shot, tracker={"adapt": False})
    assert score_answers(answers(some, tracked)[new & (some["t"] > 0)])["accuracy"] > 0.91


def test_a_template_cannot_replace_a_models_ids_unnoticed(points, few_shot):
    with pytest.raises(CenderError, match="in place of the model's"):
        cender.track(points, model=few_shot, tracker={"template": 0})


@pytest.mark.slow
def test_a_majority_of_nearly_empty_volumes_gets_no_ids_and_harms_no_others(points):
    some = points[(points["t"] < 20) & ((points["t"] < 8) | (points.groupby("t").cumcount() < 4))]
    given = rename_answers(answers(some, cender.track(some.drop(columns="id"))))
    assert (given.query("t >= 8")["given"] == -1).all()
    assert score_answers(given.query("t < 8"))["accuracy"] > 0.955


def test_the_papers_template_numbers_the_neurons(simulated):
    rows = pd.read_csv(simulated / "labels.csv")
    tracked = cender.track(rows.drop(columns="id"), preset="paper", tracker={"template": 5})
    own = tracked.neurons.query("t == 5")["id"]
    assert list(own) == list(range(len(own)))
    assert cender.evaluate(tracked, labels=rows)["top1"] > 0.67


@pytest.mark.slow
def test_another_animal_is_noticed_and_can_be_learned_anew(points, model, simulated, caplog):
    cender.track(pd.read_csv(simulated / "labels.csv").drop(columns="id"), model=model)
    assert "another animal" not in caplog.text
    other = points[points["t"] < 8]
    mistaken = cender.track(other.drop(columns="id"), model=model)
    assert "another animal" in caplog.text
    assert mistaken.volumes["quality"].max() < 0.2
    assert accuracy_without_labels(other, model=model, tracker={"ids_from": "recording"}) > 0.955


def test_several_animals_in_one_recording_are_refused(points):
    with pytest.raises(CenderError, match="holds one animal"):
        cender.track(points.assign(animal=points.index % 2, id=-1))


@pytest.mark.slow
def test_a_real_animal_with_few_labels_and_with_none(data, tmp_path):
    points = pd.read_csv(data / "nerve/points.csv").query("t < 100")
    assert accuracy_without_labels(points) > 0.88
    cender.train(points, out=tmp_path, training={"volumes": 10})
    tracked = cender.track(points.drop(columns="id"), model=tmp_path, tracker={"other_ids": True})
    assert (tracked.neurons["id"] >= 0).mean() > 0.915
    assert cender.evaluate(tracked, labels=points, model=tmp_path)["top1"] > 0.89
