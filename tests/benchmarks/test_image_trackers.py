import pandas as pd

from cender.benchmarks.parts.image_trackers import find_ids_at_labels


def test_the_benchmark_sees_swaps_merges_and_neurons_out_of_view():
    def table(*volumes):
        rows = [(t, id, x, 0, 0) for t, it in enumerate(volumes) for id, x in it.items()]
        return pd.DataFrame(rows, columns=["t", "id", "x", "y", "z"])

    labels = table(*[{0: 0, 1: 3}] * 3, {0: 0})
    found = table({7: 0.5, 8: 3}, {7: 3, 8: 0}, {7: 0.1, 8: 0.4})
    on = find_ids_at_labels(found, labels, 2.0).fillna(-9)
    assert on.to_numpy().tolist() == [[7, 8], [8, 7], [7, -1], [-1, -9]]
