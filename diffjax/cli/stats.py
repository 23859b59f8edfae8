"""`diffjax stats`."""

import cyclopts

app = cyclopts.App(name="stats", help="Compare groups of subjects.")
