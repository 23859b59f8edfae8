"""Registration, the correction of motion and distortion, group templates and atlases.

Start with registration.py, which fits one of transforms.py under one of similarity.py.
correction.py puts motion.py and epi.py together for a scan.
"""

from diffjax.align.correction import Correction, correct
from diffjax.align.epi import field_map
from diffjax.align.motion import Motion
from diffjax.align.pathways import Pathway, pathway
from diffjax.align.pooling import atlas
from diffjax.align.registration import RegistrationError, register
from diffjax.align.templates import Template, first_template, next_template, template, to_template
from diffjax.align.tissues import Tissues, tissue_classes
from diffjax.align.transforms import Transform, load_transform
from diffjax.align.warping import warp, warp_odfs, warp_streamlines, warp_tensors
from diffjax.io.image import Volume

__all__ = [
    "Correction",
    "Motion",
    "Pathway",
    "RegistrationError",
    "Template",
    "Tissues",
    "Transform",
    "Volume",
    "atlas",
    "correct",
    "field_map",
    "first_template",
    "load_transform",
    "next_template",
    "pathway",
    "register",
    "template",
    "tissue_classes",
    "to_template",
    "warp",
    "warp_odfs",
    "warp_streamlines",
    "warp_tensors",
]
