"""From a table's maps or columns to one matrix of subjects by places."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from diffjax.core.errors import InputError, dims, listing
from diffjax.core.execution import cpu_count, progress_bar
from diffjax.io.files import is_path
from diffjax.io.image import Volume, is_placed
from diffjax.io.images import is_image
from diffjax.io.inputs import as_volume, named, series_on, volume_on
from diffjax.io.subjects import Subjects
from diffjax.stats.masks import as_image, has_data, smoothed
from diffjax.stats.result import Result, Space, alert


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Finite values, with the notes made while reading them."""

    values: Float[np.ndarray, "subject place component"]
    space: Space
    notes: list[str]

    def scalars(self) -> Float[np.ndarray, "subject place"]:
        if (count := self.values.shape[2]) != 1:
            raise InputError(f"this analysis takes one value a voxel, and the maps have {count}")
        return self.values[..., 0]

    @property
    def unit(self) -> str:
        if self.space.mask is not None:
            return "voxels"
        return "measures" if self.space.regions is None else "regions"


def as_list(names: Any) -> list[Any]:
    return [] if names is None else [names] if is_image(names) else list(names)


def gather(
    table: Subjects,
    maps: Any,
    mask: Any = None,
    regions: Any = None,
    fwhm: float = 0.0,
    pairs: Int[np.ndarray, " subject"] | None = None,
    *,
    progress: bool,
) -> Sample:
    """The subjects' values in each voxel or region. The arguments are those of `linear_model`."""
    maps = table.image_column([mask, regions]) if maps is None else maps
    affine, shape = None, None
    # An array has the subjects first and an image has them last. A pair may be either.
    if is_placed(maps) and len(maps) == 2 and len(maps[0]) == len(table):
        is_stack = isinstance(maps, Volume) and maps.data.shape[3:] == (len(table),)
        maps, affine = (maps, None) if is_stack else maps
    if hasattr(maps, "__array__") and np.asarray(maps).dtype.kind in "fiub":
        maps = np.asarray(maps)
        if maps.shape[:1] != (len(table),) or not maps.size:
            raise InputError(f"the table has {len(table)} subjects, the maps {dims(maps.shape)}")
        maps = maps.astype(np.result_type(maps, np.float32), copy=False)
        if maps.ndim < 3 and mask is None and regions is None and not fwhm:
            return _listed(table, maps.reshape(len(maps), -1), None)
        given = [s for s in (mask, regions) if is_image(s)]
        if affine is None and given and not table.is_files(given[0]):
            affine = as_volume(given[0]).affine
        files, shape = [[row] for row in maps], maps.shape[1:4]
    elif not (listed := as_list(maps)):
        raise InputError("the list of maps is empty")
    elif len(listed) == len(table) and not any(map(table.is_files, listed)):
        files = [[source] for source in listed]
    elif len(listed) == 1 and _is_stack(table, listed[0]):
        data, own = as_volume(listed[0])
        if data.shape[3:] != (len(table),):
            raise InputError(
                f"{named(listed[0])} is {dims(data.shape)}, not a volume for {len(table)} subjects"
            )
        files = [[Volume(data[..., k], own)] for k in range(len(table))]
    else:
        columns = table.matching([str(name) for name in listed])
        if all(name in table and table.is_numeric(name) for name in columns):
            if mask is not None or regions is not None or fwhm:
                raise InputError(f"a mask, regions and fwhm need images; {columns[0]} is numbers")
            return _listed(table, np.stack([table.numbers(c) for c in columns], 1), columns)
        files = [list(row) for row in zip(*map(table.files, columns))]
    images = _Images(table, files, affine, mask, fwhm, shape is not None, progress)
    sample = images.voxels() if regions is None else images.regions(regions, pairs)
    if shape is not None and sample.space.mask is not None:
        space = dataclasses.replace(sample.space, mask=sample.space.mask.reshape(shape))
        return dataclasses.replace(sample, space=space)
    return sample


def _is_stack(table: Subjects, source: Any) -> bool:
    """Whether this is one image, and not the name of a column or a pattern of paths."""
    if not is_path(source):
        return is_image(source)
    return not table.is_files(source) and Path(source).is_file()


def _listed(table: Subjects, values: np.ndarray, names: Sequence[str] | None) -> Sample:
    for subject, place in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"value {place} of {table.names[subject]} is missing or not finite")
    return Sample(
        values[..., None], Space(names=tuple(names or map(str, range(len(values.T))))), []
    )


class _Images:
    """Reads one subject's maps at a time, so that only the values in the mask are ever held."""

    def __init__(
        self,
        table: Subjects,
        files: list[Any],
        affine: Any,
        mask: Any,
        fwhm: float,
        bare: bool,
        progress: bool,
    ) -> None:
        self.table, self.files, self.fwhm, self.notes = table, files, fwhm, list[str]()
        self.label = "Reading" if progress else None
        self.grid = as_image(files[0][0], affine)
        self.masks: list[np.ndarray] | None = None
        if mask is not None:
            self.masks = self.volumes(mask, "the mask", lambda data: data > 0)
        elif bare:
            self.masks = [np.ones(self.grid.grid, bool)] * len(table)

    def volumes(self, source: Any, name: str, convert: Callable[[Any], Any]) -> list[np.ndarray]:
        """Each subject's own volume, or one for all."""
        is_own = self.table.is_files(source)
        sources = self.table.files(source, False) if is_own else [source]
        found = [convert(volume_on(one, self.grid, name, "the first map")) for one in sources]
        return found if is_own else found * len(self.table)

    def read(self, subject: int) -> tuple[np.ndarray, Bool[np.ndarray, "x y z"]]:
        """The smoothed values (x, y, z, component), and where they count."""
        parts, shape, affine = [], self.grid.grid, self.grid.affine
        for source in self.files[subject]:
            name = f"{named(source, 'the map')} of {self.table.names[subject]}"
            owner = f"that of {self.table.names[0]}"
            data = series_on(as_image(source, affine), self.grid, name, owner)
            parts.append(data.reshape(*shape, -1))
        data = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        inside = has_data(data) if self.masks is None else self.masks[subject]
        if self.fwhm:
            data = smoothed(Volume(data, affine), self.fwhm, inside)
        return data, inside

    def each(self, work: Callable[[int], np.ndarray]) -> np.ndarray:
        pool = ThreadPoolExecutor(cpu_count())
        rows = []
        try:
            with progress_bar(self.label, len(self.table)) as advance:
                for row in pool.map(work, range(len(self.table))):
                    rows.append(row)
                    advance(1)
        finally:
            pool.shutdown(cancel_futures=True)
        for name, row in zip(self.table.names, rows):
            if row.shape != rows[0].shape:
                raise InputError(
                    f"the map of {name} has {row.shape[-1]} volumes, but that of "
                    f"{self.table.names[0]} has {rows[0].shape[-1]}"
                )
        return np.stack(rows)

    def voxels(self) -> Sample:
        if self.masks is None:
            mask = self.read(0)[1]
        else:
            mask = np.logical_and.reduce(list({id(m): m for m in self.masks}.values()))
            if not mask.any():
                raise InputError("the mask is empty, or the subjects' masks share no voxel")
        index = np.nonzero(mask)
        values = self.each(lambda subject: self.read(subject)[0][index])
        names = np.array(self.table.names)
        zero, absent = ~values.any(-1), ~np.isfinite(values).all(-1)
        if (blank := (zero | absent).all(1)).any():
            who = listing(names[blank] if mask.any() else names[:1])
            raise InputError(f"the map of {who} holds nothing but 0 or NaN where the others lie")
        if absent.any():
            alert(
                self.notes,
                f"{absent.any(0).sum():,} voxels were left out, as they are not finite in "
                f"{listing(names[absent.any(1)])}.",
            )
        share = zero.mean(1)
        if self.masks is None and zero.any():
            absent |= zero
            message = (
                f"With no mask, voxels that are 0 in any map are left out: {zero.any(0).mean():.0%}"
                f" of those of {names[0]}, most of them for {names[share.argmax()]}."
            )
            alert(self.notes, message) if zero.any(0).mean() > 0.25 else self.notes.append(message)
        elif (odd := share > 0.1 + 3 * np.median(share)).any():
            who = listing(names[odd])
            alert(
                self.notes, f"Much of the mask is 0 in the map of {who}, and counts as that value."
            )
        kept = ~absent.any(0)
        if not kept.any():
            raise InputError("no voxel has a value in every subject: are the maps aligned?")
        space = Space(mask, self.grid.affine).within(kept)
        return Sample(values if kept.all() else values[:, kept], space, self.notes)

    def regions(self, source: Any, pairs: np.ndarray | None) -> Sample:
        labels = self.volumes(source, "the regions", whole_labels)
        distinct = list({id(own): own for own in labels}.values())
        numbers = np.setdiff1d(np.concatenate([np.unique(own) for own in distinct]), [0])
        if not len(numbers):
            raise InputError("the image of regions is 0 everywhere")

        def means(subject: int) -> np.ndarray:
            data, inside = self.read(subject)
            if pairs is not None and self.masks is not None:
                partners = np.flatnonzero(pairs == pairs[subject])
                inside = np.logical_and.reduce([self.masks[other] for other in partners])
            inside = inside & (labels[subject] > 0) & np.isfinite(data).all(-1)
            place = np.searchsorted(numbers, labels[subject][inside])
            count = np.bincount(place, minlength=len(numbers))
            sums = [np.bincount(place, column, len(numbers)) for column in data[inside].T]
            return np.stack(sums, axis=1) / np.where(count, count, np.nan)[:, None]

        values = self.each(means)
        empty = np.isnan(values[..., 0])
        if (lost := empty.any(0)).all():
            raise InputError("no region has a value in every subject: are the maps aligned?")
        if lost.any():
            alert(
                self.notes,
                f"Regions {listing(numbers[lost])} were left out, as they hold no value in "
                f"{listing(np.array(self.table.names)[empty.any(1)])}.",
            )
        numbers = numbers[~lost]
        image = np.where(np.isin(labels[0], numbers), np.searchsorted(numbers, labels[0]), -1)
        space = Space(None, self.grid.affine, tuple(map(str, numbers)), image)
        return Sample(values[:, ~lost], space, self.notes)


def whole_labels(data: np.ndarray) -> Int[np.ndarray, "*grid"]:
    data = np.nan_to_num(data.astype(np.float64))
    if (np.abs(data - np.rint(data)) > 1e-3).any() or data.min() < 0:
        raise InputError(
            "regions must be whole numbers of 0 or more: resample them by nearest voxel"
        )
    return np.rint(data).astype(np.int32)


def region_means(
    subjects: Any,
    regions: Any,
    *,
    maps: Any = None,
    mask: Any = None,
    fwhm: float = 0.0,
    pairs: str | None = None,
    progress: bool = True,
) -> Result:
    """The table `means`: each subject's mean in each region. See `linear_model` for the inputs."""
    table = Subjects(subjects)
    blocks = None if pairs is None else table.levels(pairs)[0]
    sample = gather(table, maps, mask, regions, fwhm, blocks, progress=progress)
    values, names = sample.scalars(), sample.space.names or ()
    means = {
        "subject": np.repeat(table.names, len(names)),
        "region": np.tile(names, len(table)),
        "mean": values.ravel(),
    }
    summary = f"Means of {len(table)} subjects in {len(names)} regions."
    notes = tuple(sample.notes)
    return Result(
        "region means", {}, {"means": means}, {"fwhm": fwhm}, notes, sample.space, summary
    )


def group_mask(
    subjects: Any, above: float = 0.25, *, maps: Any = None, mask: Any = None, progress: bool = True
) -> Result:
    """The voxels where the subjects' mean exceeds a value, as FA does 0.25 in white matter.

    It is blind to the groups, so it favours no finding. The result has `mask`, and the map `mean`.
    """
    sample = gather(Subjects(subjects), maps, mask, progress=progress)
    mean = sample.scalars().mean(0, dtype=np.float64)
    if sample.space.mask is None or not (kept := mean > above).any():
        raise InputError(f"no voxel has a mean above {above:g}")
    maps, space = sample.space.spread({"mean": mean[kept]}, kept), sample.space.within(kept)
    summary = f"{kept.sum():,} voxels have a mean above {above:g}."
    return Result("group mask", maps, {}, {"above": above}, tuple(sample.notes), space, summary)
