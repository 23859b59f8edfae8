import json

import numpy as np
import pytest
from tract_phantoms import AFFINE, brain, world

import diffjax as dj
from diffjax.io.csv import read_csv

LINES = [[[-20, y, 0], [20, y, 0]] for y in (0, 1)] + [[[-20, 0, 0], [-20, 2, 0]]]


def test_a_connectome_saves_its_matrix_edges_and_settings(tmp_path):
    found = dj.tracts.connectome(LINES, (1.0 + (world()[..., 0] > 0), AFFINE), radius=2)
    found.save(tmp_path)
    assert (tmp_path / "matrix.csv").read_text() == "1,2\n2,0\n"
    assert (tmp_path / "edges.csv").read_text() == "first,second,value\n1,1,1\n1,2,2\n"
    record = json.loads((tmp_path / "connectome.json").read_text())
    assert (record["format"], record["radius"], record["labels"]) == (1, 2, [1, 2])
    with pytest.raises(dj.InputError, match="force=True"):
        found.save(tmp_path)


def test_a_network_saves_its_nodes_edges_and_settings(tmp_path):
    dj.tracts.epsilon_network(LINES, 5).save(tmp_path)
    assert sorted(read_csv(tmp_path / "nodes.csv").numbers("x")) == [-20, 20]
    assert (tmp_path / "edges.csv").read_text() == "first,second,count\n0,1,2\n"
    record = json.loads((tmp_path / "network.json").read_text())
    assert (record["epsilon"], record["loops"], record["streamlines"]["total"]) == (5, 1, 3)


def test_the_subject_that_is_left_out_teaches_the_tree_nothing():
    right, swapped = brain(0), brain(1)
    swapped["arch"], swapped["stem"] = swapped["stem"], swapped["arch"]
    for scores in dj.tracts.leave_one_out([right, swapped], align=False):
        recall = dict(zip(scores.names, scores.recall))
        assert recall["arch"] == recall["stem"] == 0
        np.testing.assert_array_less(0.9, [recall["up"], recall["down"]])
    for one in (right, [right], "subject"):
        with pytest.raises(dj.InputError, match="two subjects or more"):
            dj.tracts.leave_one_out(one)
