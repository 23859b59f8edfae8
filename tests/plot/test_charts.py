import numpy as np
import pytest
import trimesh
from pictures import blank
from truth import TWO_SHELLS

import diffjax as dj
from diffjax import plot
from diffjax.core.maths.sphere import hemisphere


def test_the_marked_pair_of_shells_is_the_known_optimum():
    """For one diffusivity and counts 15 and 55, both shells belong at b·D = 1.28."""
    options = {"noise": dj.Gaussian(0.02), "targets": "adc", "references": 15, "directions": 27}
    bvals = np.arange(700, 2001, 100)
    ax = plot.bound_surface(dj.models.Adc(), {"adc": 1e-3}, bvals=bvals, ax=blank(), **options)
    assert ax.lines[0].get_xydata().tolist() == [[1300, 1300]]
    exact = 2 / 1.3 * np.sqrt(1 / 15 + np.exp(2.6) / 54)
    assert ax.collections[0].get_array().min() == pytest.approx(exact, rel=1e-3)


def test_a_bound_matrix_shows_correlations_and_standard_deviations():
    bound = dj.crlb(dj.models.Adc(), {"adc": 1e-3}, TWO_SHELLS, noise=dj.Gaussian(0.02))
    ax = plot.bound_matrix(bound, ax=blank())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["s0", "adc"]
    assert ax.images[0].get_array()[0, 1] == pytest.approx(bound.correlation[0, 1])
    assert float(ax.texts[1].get_text()) == pytest.approx(bound.sd["adc"], rel=0.05)


def test_even_directions_fill_the_map_evenly():
    acq = dj.Acquisition(np.repeat([1000, 2000], 50), np.r_[hemisphere(50), -hemisphere(50)])
    up, down = (np.asarray(s.get_offsets()) for s in plot.gradients(acq, ax=blank()).collections)
    np.testing.assert_allclose(up, down)
    np.testing.assert_allclose(np.sort((up**2).sum(axis=1)), (np.arange(50) + 0.5) / 50)


def test_profiles_show_their_spread_and_where_groups_differ():
    position, rng = np.linspace(0, 1, 11), np.random.default_rng(0)
    means = 0.5 + 0.01 * rng.standard_normal((2, 9, 11))
    means[1, :, 3] -= 0.2
    centre = np.outer(position, [50, 0, 0])
    groups = [
        [dj.tracts.Profile(position, mean, 0 * mean + 0.1, 0 * mean, centre) for mean in group]
        for group in means
    ]
    ax = plot.profile({"controls": groups[0], "one": groups[1][0]}, ax=blank())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), means[0].mean(axis=0))
    lowest = [band.get_paths()[0].vertices[:, 1].min() for band in ax.collections]
    error = means[0].std(axis=0, ddof=1) / 3
    np.testing.assert_allclose(lowest, [(means[0].mean(0) - error).min(), means[1, 0, 3] - 0.1])
    (span,) = plot.profile(dj.tracts.compare_profiles(*groups, alpha=1e-3), ax=blank()).patches
    assert (span.get_x(), span.get_width()) == pytest.approx((0.25, 0.1))


def test_a_file_of_profiles_is_drawn(tmp_path):
    (tmp_path / "p.csv").write_text("map,position,mean\nfa,0,0.4\nfa,1,0.6\n")
    (line,) = plot.profile(tmp_path / "p.csv", ax=blank()).lines
    assert (line.get_label(), list(line.get_ydata())) == ("fa", [0.4, 0.6])


def test_walls_have_their_areas_and_paths_are_seen_along_the_axis():
    pack = dj.sims.CylinderPack([[-1.5, 0], [1.5, 0]], [2, 1.8], 12, axis=[1, 1, 0])
    along = np.linspace(0, 1, 5)[None, :, None] * [50, 50, 0] + [0, 0, 1]
    ax = plot.substrate(pack, along, ax=blank())
    for path, area in zip(ax.collections[0].get_paths()[::9], pack.areas):
        x, y = path.vertices.T
        assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(area, rel=5e-3)
    np.testing.assert_allclose(np.linalg.norm(ax.lines[0].get_xydata(), axis=1), 1)

    ball = trimesh.creation.icosphere(3, radius=4)
    ax = plot.substrate(dj.sims.Mesh(ball.vertices + 7, ball.faces), ax=blank())
    cuts = np.array(ax.collections[0].get_segments())
    assert np.linalg.norm(cuts[:, 0] - cuts[:, 1], axis=1).sum() == pytest.approx(
        8 * np.pi, rel=0.01
    )
