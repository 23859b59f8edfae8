import numpy as np
from scipy import stats
from tract_phantoms import arch, reverse_some

import diffjax as dj

S = np.linspace(0, 10, 200)


def first_spirals(rng):
    return [
        np.stack([S * np.sin(S + a), S * np.cos(S + b), S + c], 1)
        for a, b, c in rng.normal(size=(20, 3))
    ]


def second_spirals(rng):
    return [
        np.stack([(S + a) * np.sin(S + 0.1), (S + b) * np.cos(S - 0.1), S - 0.1], 1)
        for a, b in rng.normal(0, 0.2, (20, 2))
    ]


def test_the_two_groups_of_spirals_differ_and_two_draws_of_one_do_not():
    rng = np.random.default_rng(0)

    def p(first, second):
        return dj.tracts.compare_shapes(reverse_some(first(rng)), reverse_some(second(rng), 1)).p

    assert max(p(first_spirals, second_spirals) for _ in range(10)) < 0.01
    for group in (first_spirals, second_spirals):
        assert sum(p(group, group) < 0.05 for _ in range(40)) <= 4


def test_subjects_enter_by_their_mean_tracts():
    rng = np.random.default_rng(1)
    shifts = rng.normal(0, 1, (12, 3)) + np.outer(np.arange(12) < 6, [0, 8, 0])
    subjects = [dj.Streamlines.of(c + shift for c in arch(5, k)) for k, shift in enumerate(shifts)]
    found = dj.tracts.compare_shapes(subjects[:6], subjects[6:])
    middles = [np.mean([curve[:, 1].mean() for curve in subject]) for subject in subjects]
    assert found.sizes == (6, 6)
    np.testing.assert_allclose(
        found.t[0, 1], stats.ttest_ind(middles[:6], middles[6:])[0], rtol=1e-4
    )


def forward(points, patience):
    """The F test by one least-squares fit for each degree."""
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    waves = np.cos(np.pi * np.outer(arc / arc[-1], range(51)))
    sse = [np.linalg.lstsq(waves[:, : k + 1], points)[1].sum() for k in range(51)]
    best = 0
    for k in range(1, 51):
        dof = len(points) - k - 1
        if (
            k - best <= patience
            and stats.f.sf((sse[k - 1] - sse[k]) * dof / sse[k], 3, 3 * dof) < 0.01
        ):
            best = k
    return best


def test_the_forward_test_passes_over_the_missing_terms_of_a_symmetric_curve():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 100)
    snake = np.stack([50 * t, 10 * np.sin(2 * np.pi * t), 0 * t], 1)
    curves = [(snake + rng.normal(0, 0.05, snake.shape)).astype("f4") for _ in range(4)]
    found = dj.tracts.choose_degree(curves)
    assert found.tolist() == [forward(curve.astype("f8"), 2) for curve in curves]
    assert found.min() > 10
    assert dj.tracts.choose_degree(curves, patience=1).tolist() == [1] * 4
    assert (dj.tracts.choose_degree([curve[::-1] for curve in curves]) == found).all()


def test_concentration_is_the_inverse_square_spread_about_the_mean():
    t = np.linspace(0, 1, 100)
    fan = [np.stack([80 * t, side * (2 + 4 * t), 0 * t], 1) for side in (-1, 1)]
    found = dj.tracts.fit_cosine([fan[0], fan[1][::-1]]).concentration(100)
    np.testing.assert_allclose(found[5:-5], 1 / (2 + 4 * t[5:-5]) ** 2, rtol=0.02)


def test_the_network_follows_the_rule_taken_one_end_at_a_time():
    rng = np.random.default_rng(0)
    tips = rng.uniform(-40, 40, (1500, 2, 3)).astype("f4")
    tips = tips[np.linalg.norm(tips[:, 0] - tips[:, 1], axis=1) > 25]
    nodes, expected = [], np.zeros((len(tips), 2, 3))
    for number in np.argsort(-np.linalg.norm(tips[:, 0] - tips[:, 1], axis=1)):
        for end, point in enumerate(tips[number]):
            gaps = np.linalg.norm(np.reshape(nodes, (-1, 3)) - point, axis=1)
            if not (gaps <= 10).any():
                nodes.append(point)
            expected[number, end] = nodes[gaps.argmin()] if (gaps <= 10).any() else point
    found = dj.tracts.epsilon_network(tips, 10)
    assert len(found.nodes) == len(nodes)
    np.testing.assert_array_equal(found.nodes[found.assignments], expected)
    assert found.matrix.sum() == 2 * len(tips)
    assert found.matrix[tuple(found.assignments.T)].min() >= 1


def test_the_network_of_a_real_bundle_ignores_the_order_and_direction_of_storage(data):
    tracts = dj.io.load_streamlines(data / "tractograms/dipy_datatest/hardi-lr-superiorfrontal.trk")
    found, other = (
        dj.tracts.epsilon_network(t, 5) for t in (tracts, reverse_some(list(tracts)[::-1]))
    )
    for name in ("nodes", "edges", "counts"):
        np.testing.assert_array_equal(getattr(found, name), getattr(other, name))
    assert len(found.nodes) > len(dj.tracts.epsilon_network(tracts, 10).nodes)
