"""`diffjax tracts`."""

import cyclopts

from diffjax.cli import (
    tracts_bundles,
    tracts_networks,
    tracts_profiles,
    tracts_regions,
    tracts_shapes,
)

app = cyclopts.App(name="tracts", help="Analyse streamlines in .tck, .trk or .trx files.")
for command in (
    tracts_shapes.cosine,
    tracts_shapes.distance,
    tracts_shapes.register,
    tracts_shapes.select,
    tracts_shapes.compare_shapes,
    tracts_bundles.align,
    tracts_bundles.train,
    tracts_bundles.label,
    tracts_bundles.match,
    tracts_bundles.cone,
    tracts_profiles.profile,
    tracts_profiles.compare_profiles,
    tracts_networks.network,
    tracts_networks.connectome,
    tracts_regions.tube,
    tracts_regions.grow,
):
    app.command(command)
