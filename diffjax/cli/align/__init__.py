"""`diffjax align`: the commands over `diffjax.align`.

Start with images.py, which registers two images and applies the transform. scans.py corrects a
scan, and groups.py has templates, atlases, tissue classes and pathways.
"""

import cyclopts

from diffjax.cli.align import groups, images, scans

app = cyclopts.App(name="align", help="Register images, and correct motion and distortion.")
app.command(scans.correct)
app.command(scans.field_map)
app.command(images.register)
app.command(images.warp)
app.command(images.compose)
app.command(images.invert)
app.command(images.jacobian)
app.command(groups.template)
app.command(groups.atlas)
app.command(groups.tissues)
app.command(groups.pathway)
