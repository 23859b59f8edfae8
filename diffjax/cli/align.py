"""`diffjax align`."""

import cyclopts

from diffjax.cli import align_groups, align_images, align_scans

app = cyclopts.App(name="align", help="Register images, and correct motion and distortion.")
app.command(align_scans.correct)
app.command(align_scans.field_map)
app.command(align_images.register)
app.command(align_images.warp)
app.command(align_images.compose)
app.command(align_images.invert)
app.command(align_images.jacobian)
app.command(align_groups.template)
app.command(align_groups.atlas)
app.command(align_groups.tissues)
app.command(align_groups.pathway)
