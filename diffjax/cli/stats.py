"""`diffjax stats`."""

import cyclopts

from diffjax.cli import stats_images, stats_learning, stats_models, stats_twins

app = cyclopts.App(name="stats", help="Compare groups of subjects.")
for command in (
    stats_models.linear,
    stats_models.network,
    stats_models.tracts,
    stats_models.response,
    stats_learning.classify,
    stats_learning.histograms,
    stats_twins.twins,
    stats_twins.pair_regression,
    stats_images.mask,
    stats_images.white_matter,
    stats_images.smooth,
    stats_images.means,
    stats_images.mean_odf,
    stats_images.jensen_shannon,
):
    app.command(command)
