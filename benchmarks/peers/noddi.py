"""Times another package's NODDI in that package's own environment: noddi.py PEER FOLDER."""

import sys
import time
from pathlib import Path

import numpy as np


def dmipy(folder, bvals, bvecs, signals):
    from dmipy_fit.core.acquisition_scheme import acquisition_scheme_from_bvalues
    from dmipy_fit.core.modeling_framework import MultiCompartmentModel
    from dmipy_fit.distributions.distribute_models import SD1WatsonDistributed
    from dmipy_fit.signal_models.cylinder_models import C1Stick
    from dmipy_fit.signal_models.gaussian_models import G1Ball, G2Zeppelin

    directions = np.where(bvals[:, None] > 0, bvecs, [1, 0, 0])
    scheme = acquisition_scheme_from_bvalues(1e6 * bvals, directions, delta=0.01, Delta=0.04)
    bundle = SD1WatsonDistributed(models=[C1Stick(), G2Zeppelin()])
    along = "C1Stick_1_lambda_par"
    bundle.set_tortuous_parameter("G2Zeppelin_1_lambda_perp", along, "partial_volume_0")
    bundle.set_equal_parameter("G2Zeppelin_1_lambda_par", along)
    bundle.set_fixed_parameter("G2Zeppelin_1_lambda_par", 1.7e-9)
    model = MultiCompartmentModel(models=[G1Ball(), bundle])
    model.set_fixed_parameter("G1Ball_1_lambda_iso", 3e-9)

    def timed(count):
        start = time.perf_counter()
        fit = model.fit(scheme, signals[:count], solver="jax", batch_size=128)
        return time.perf_counter() - start, fit.fitted_parameters

    # Each call sets up and compiles afresh. The difference of two leaves the solver alone.
    timed(128)
    (few, _), (many, found) = timed(128), timed(128 + 1024)
    prefix = "SD1WatsonDistributed_1_"
    return (
        1024 / (many - few),
        found[f"{prefix}partial_volume_0"],
        found[f"{prefix}SD1Watson_1_odi"],
    )


def amico(folder, bvals, bvecs, signals):
    import amico
    import nibabel as nib

    nib.save(nib.Nifti1Image(signals.reshape(-1, 10, 10, len(bvals)), np.eye(4)), folder / "a.nii")
    rows = np.column_stack([bvecs, bvals])
    np.savetxt(folder / "a.scheme", rows, header="VERSION: BVECTOR", comments="")
    # `amico.setup` would also prepare for many sets of directions that this fit does not use.
    amico.lut.precompute_rotation_matrices(12, 500)
    run = amico.Evaluation(str(folder), ".")
    run.load_data("a.nii", "a.scheme")
    run.set_model("NODDI")
    run.generate_kernels(regenerate=True)
    run.load_kernels()
    start = time.perf_counter()
    run.fit()
    maps = run.RESULTS["MAPs"].reshape(len(signals), -1)
    return len(signals) / (time.perf_counter() - start), maps[:, 0], maps[:, 1]


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    peer = {"dmipy": dmipy, "amico": amico}[sys.argv[1]]
    rate, ndi, odi = peer(folder, **np.load(folder / "input.npz"))
    np.savez(folder / "output.npz", rate=rate, ndi=ndi, odi=odi)
