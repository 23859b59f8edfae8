"""`diffjax align`."""

import cyclopts

app = cyclopts.App(name="align", help="Register images, and correct motion and distortion.")
