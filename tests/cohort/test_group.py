"""A study from its scans to its statistics."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage
from studies import bids, published
from truth import ONE_SHELL, magnitude

import diffjax as dj

SHIFTS = np.array(
    [[6, 0, 0], [0, 4, 0], [0, 0, -5], [-2, 3, 1], [1, 1, 1], [3, -4, 2], [0, 0, 0], [-4, 0, 3]]
)
STEPS = {
    "fit": {"maps": ["fa", "md"]},
    "template": {"rounds": 1},
    "statistics": {"test": "group", "cluster_p": 0.01},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One brain in several places. Patients have lost anisotropy in the commissure's middle."""
    folder, scans = tmp_path_factory.mktemp("study"), {}
    brain = dj.sims.brain_phantom(ONE_SHELL, shape=(18, 22, 14), snr=1e4).scan
    lesion = np.zeros(brain.grid, bool)
    lesion[8:10, 9:13, 9:11] = True
    for k, shift in enumerate(SHIFTS):
        data = brain.data.copy()
        if k % 2:
            weighted = data[lesion][:, 6:]
            data[lesion, 6:] = (weighted + weighted.mean(axis=1, keepdims=True)) / 2
        data = magnitude(ndimage.gaussian_filter(data, (0.5, 0.5, 0.5, 0)), 10, k).astype(
            np.float32
        )
        affine = brain.affine.copy()
        affine[:3, 3] += shift
        scans[f"sub-{k}"] = dataclasses.replace(brain, data=data, affine=affine)
    bids(folder / "in", scans | {"sub-8": brain})
    (folder / "in/sub-8/dwi/sub-8_dwi.nii.gz").write_text("spoilt")
    rows = "".join(f"sub-{k}\t{'patient' if k % 2 else 'control'}\n" for k in range(9))
    (folder / "in/participants.tsv").write_text("participant_id\tgroup\n" + rows)
    place = brain.affine @ [*np.argwhere(lesion).mean(axis=0), 1]
    return (
        folder,
        place[:3] + SHIFTS.mean(axis=0),
        dj.cohort.run(folder / "in", folder / "out", STEPS),
    )


def test_the_template_lies_at_the_mean_position_and_the_lesion_is_found_there(study):
    folder, place, progress = study
    assert set(progress.failed) == {"sub-8/fit", "sub-8/guide"} and not progress.remaining
    assert dj.cohort.status(folder / "out").done == progress.done
    for k, shift in enumerate(SHIFTS):
        name = f"out/sub-{k}/dwi/sub-{k}_from-dwi_to-group_mode-image_xfm.npz"
        moved = dj.align.load_transform(folder / name)(place[None])[0] - place
        np.testing.assert_allclose(moved, shift - SHIFTS.mean(axis=0), atol=0.8)
    effect = dj.io.read_image(folder / "out/group/statistics/fa/effect.nii.gz")
    lowest = np.unravel_index(effect.data.argmin(), effect.data.shape)
    assert effect.data.min() < -0.1
    assert np.linalg.norm((effect.affine @ [*lowest, 1])[:3] - place) < 14


@pytest.mark.slow
def test_workers_give_the_same_files_and_a_new_variable_repeats_only_the_test(study, cluster):
    folder = study[0]
    dj.cohort.run(folder / "in", folder / "spread", STEPS, scheduler=cluster)
    assert published(folder / "spread") == published(folder / "out")

    table = folder / "ages.csv"
    table.write_text("Subject;Age\n" + "".join(f"{k};{20 + k * k},5\n" for k in range(9)))
    steps = STEPS | {"statistics": {"test": "age", "table": table}}
    again = dj.cohort.run(folder / "in", folder / "spread", steps).computed
    assert again == ("sub-8/fit", "sub-8/guide", "group/statistics-fa")
    table.write_text(
        "subject,age\n" + "".join(f"{k},{'n/a' if k == 3 else 30}\n" for k in range(9))
    )
    with pytest.raises(dj.InputError, match="age is missing for 3"):
        dj.cohort.run(folder / "in", folder / "spread", steps)
