"""`diffjax stats`: the commands over `diffjax.stats`.

Start with options.py, whose `analyse` runs nearly all of them, then models.py. learning.py has the
classifiers, twins.py the twin models, and images.py the masks and derived maps.
"""

import cyclopts

from diffjax.cli.stats import images, learning, models, twins

app = cyclopts.App(name="stats", help="Compare groups of subjects.")
for command in (
    models.linear,
    models.network,
    models.tracts,
    models.response,
    learning.classify,
    learning.histograms,
    twins.twins,
    twins.pair_regression,
    images.mask,
    images.white_matter,
    images.smooth,
    images.means,
    images.mean_odf,
    images.jensen_shannon,
):
    app.command(command)
