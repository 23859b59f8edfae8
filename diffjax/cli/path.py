"""`diffjax path`."""

import cyclopts

app = cyclopts.App(name="path", help="Find paths between regions.")
