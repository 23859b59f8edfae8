"""`diffjax tracts`."""

import cyclopts

app = cyclopts.App(name="tracts", help="Analyse streamlines.")
