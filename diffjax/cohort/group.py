"""The order of the group steps. Each is planned for the scans that have come through so far."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from diffjax import align
from diffjax.cohort import group_steps as step
from diffjax.cohort.options import GroupMaps, Steps, files_in
from diffjax.cohort.steps import Source
from diffjax.cohort.store import Task
from diffjax.cohort.study import StudyRun
from diffjax.core.errors import InputError, listing
from diffjax.core.options import without
from diffjax.io.bids import label, read_subjects
from diffjax.io.files import PathLike
from diffjax.io.subjects import Subjects

Variables = dict[str, dict[str, str]]
"""By a scan's name, its row of the subjects table."""


class Member(NamedTuple):
    """A scan as its corrections leave it, and its tasks by step."""

    source: Source
    tasks: dict[str, Task]


def variables_of(
    study: PathLike, sources: Sequence[Source], options: Mapping[str, Any]
) -> Variables:
    """What the statistics need to know of each scan that they take, checked."""
    default = Path(study) / "participants.tsv" if Path(study).is_dir() else study
    table, column = read_subjects(options.get("table", default))
    wanted = [
        options["test"],
        *options.get("covariates", ()),
        *filter(None, [options.get("pairs")]),
    ]
    visit = next((name for name in ("session", "session_id", "visit") if name in table), None)
    visits = [label(text, "ses") for text in table.text(visit)] if visit else [""] * len(table)
    rows: dict[tuple[str, str], list[int]] = {}
    for number, key in enumerate(zip(map(label, table.text(column)), visits)):
        rows.setdefault(key, []).append(number)
    cells = {name: table.text(name) for name in wanted if name not in ("subject", "session")}
    found: Variables = {}
    for source in sources:
        subject, session = source.entities["sub"], source.entities.get("ses", "")
        if any(source.entities.get(k) != str(v) for k, v in options.get("only", {}).items()):
            continue
        numbers = rows.get((subject, session)) or rows.get((subject, ""))
        if not numbers:
            raise InputError(f"{table.path} has no row for {source.name}")
        own = [{name: values[k] for name, values in cells.items()} for k in numbers]
        if any(row != own[0] for row in own):
            raise InputError(f"{table.path} has rows for {source.name} that disagree")
        found[source.name] = {"subject": subject, "session": session} | own[0]
    if not found:
        raise InputError(f"no scan is among those that the statistics take: {options['only']}")
    subjects = [row["subject"] for row in found.values()]
    if "pairs" not in options and len(set(subjects)) < len(subjects):
        again = sorted({name for name in subjects if subjects.count(name) > 1})
        raise InputError(
            f"subject {listing(again)} has several scans, which are not independent: join them, "
            'or give the statistics only = {ses = "..."} or pairs = "subject"'
        )
    known = Subjects(
        _columns(list(found.values())), options["test"] if "pairs" in options else None
    )
    for name in wanted:
        known.text(name)
    return found


def _columns(rows: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


class Group:
    """Builds the template, warps to it, and fits and tests there.

    Attributes:
        members: Those that have come through every step so far.
    """

    def __init__(
        self, study: StudyRun, members: list[Member], steps: Steps, maps: GroupMaps
    ) -> None:
        self.study, self.members, self.steps, self.maps = study, members, steps, maps
        self.rounds = steps["template"].get("rounds", align.templates.ROUNDS)

    def announce(self) -> None:
        """Put the group's tasks in the plan, so that they count as remaining."""
        scans, names = [member.source.name for member in self.members], ["group/template-0"]
        for turn in range(1, self.rounds + 1):
            names += [*(f"{scan}/register-{turn}" for scan in scans), f"group/template-{turn}"]
        names += [f"{scan}/warp" for scan in scans]
        names += ["group/atlas"] * ("atlas" in self.steps)
        names += [f"group/statistics-{name}" for name in self.maps.tested]
        self.study.plan |= dict.fromkeys(names)

    def run(self, variables: Variables, hashes: Mapping[Path, Any]) -> None:
        """Go as far as the failures allow."""
        if not self._keep("guide"):
            return
        mean = self._begin()
        for turn in range(1, self.rounds + 1):
            if not (self.study.is_done(mean) and self._register(mean, turn)):
                return
            mean = self._average(mean, turn)
        if self.study.is_done(mean) and self._warp(mean):
            last = [self._atlas(mean, hashes)] if "atlas" in self.steps else []
            self.study.run(last + self._statistics(variables, hashes), "Group")

    def _keep(self, name: str) -> bool:
        """Drop the members for which this step failed, and say whether any is left."""
        self.members = [m for m in self.members if self.study.is_done(m.tasks[name])]
        return bool(self.members)

    def _tasks(self, name: str) -> list[Task]:
        return [member.tasks[name] for member in self.members]

    def _folders(self, name: str) -> list[Path]:
        return [self.study.folder(task) for task in self._tasks(name)]

    def _begin(self) -> Task:
        size = self.steps["template"].get("voxel_size")
        given = {"guides": self._folders("guide"), "voxel_size": size}
        mean = self.study.task("group/template-0", step.begin, size, self._tasks("guide"), **given)
        self.study.run([mean], "Template")
        return mean

    def _register(self, mean: Task, turn: int) -> bool:
        study, options = self.study, without(self.steps["template"], "rounds", "voxel_size", "maps")
        given = {"template": study.folder(mean), "turn": turn - 1, "options": options}
        for source, tasks in self.members:
            name, guide = f"{source.name}/register-{turn}", tasks["guide"]
            tasks["register"] = study.task(
                name, step.register, options, [guide, mean], guide=study.folder(guide), **given
            )
        study.run(self._tasks("register"), f"Template, round {turn}")
        return self._keep("register")

    def _average(self, mean: Task, turn: int) -> Task:
        last, needs = turn == self.rounds, self._tasks("register")
        given = {"guides": self._folders("guide"), "transforms": self._folders("register")}
        more = {"template": self.study.folder(mean), "last": last}
        new = self.study.task(f"group/template-{turn}", step.average, last, needs, **given, **more)
        self.study.run([new], "Averaging")
        return new

    def _warp(self, mean: Task) -> bool:
        study, maps = self.study, self.maps.warped
        for source, tasks in self.members:
            fit = tasks["fit"] if maps else None
            tasks["warp"] = study.task(
                f"{source.name}/warp",
                step.warp,
                maps,
                [tasks["register"], mean, *([fit] if fit else [])],
                source=source,
                guide=study.folder(tasks["guide"]),
                transform=study.folder(tasks["register"]),
                template=study.folder(mean),
                fit=fit and study.folder(fit),
                maps=maps,
            )
        study.run(self._tasks("warp"), "Warping")
        return self._keep("warp")

    def _atlas(self, mean: Task, hashes: Mapping[Path, Any]) -> Task:
        plain, files = files_in(self.steps["atlas"])
        return self.study.task(
            "group/atlas",
            step.atlas,
            [plain, [hashes[file] for file in files]],
            self._tasks("warp"),
            sources=[member.source for member in self.members],
            transforms=self._folders("warp"),
            template=self.study.folder(mean),
            options=self.steps["atlas"],
        )

    def _statistics(self, variables: Variables, hashes: Mapping[Path, Any]) -> list[Task]:
        if not (tested := [m for m in self.members if m.source.name in variables]):
            return []
        study, options = self.study, without(self.steps["statistics"], "table", "only", "maps")
        columns = _columns([variables[member.source.name] for member in tested])
        plain, files = files_in(options)
        identity = [plain, [hashes[file] for file in files], columns]
        needs = [member.tasks["warp"] for member in tested]
        given = {"columns": columns, "warps": list(map(study.folder, needs)), "options": options}
        return [
            study.task(f"group/statistics-{k}", step.statistics, identity, needs, name=k, **given)
            for k in self.maps.tested
        ]
