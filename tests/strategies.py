"""What the property tests draw."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def affines():
    """Oblique, anisotropic, and of either handedness."""

    def build(seed):
        rng = np.random.default_rng(seed)
        affine = np.eye(4)
        sizes = rng.uniform(0.5, 4, 3) * rng.choice([-1, 1], 3)
        affine[:3] = np.column_stack(
            [Rotation.random(None, rng).as_matrix() * sizes, rng.normal(size=3)]
        )
        return affine

    return st.integers(0, 10**6).map(build)
