"""The order of the group steps. Each is planned for the scans that have come through so far."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from diffjax import align
from diffjax.cohort import group_steps as step
from diffjax.cohort.options import Steps, files_in, warped_maps
from diffjax.cohort.steps import Source
from diffjax.cohort.store import Task
from diffjax.cohort.study import Study
from diffjax.core.errors import InputError, listing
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


def announce(study: Study, members: Sequence[Member], steps: Steps) -> None:
    """Put the group's tasks in the plan, so that they count as remaining."""
    rounds = steps["template"].get("rounds", align.templates.ROUNDS)
    names = ["group/template-0"]
    for turn in range(1, rounds + 1):
        names += [*(f"{m.source.name}/register-{turn}" for m in members), f"group/template-{turn}"]
    names += [f"{member.source.name}/warp" for member in members]
    names += ["group/atlas"] * ("atlas" in steps)
    if "statistics" in steps:
        names += [f"group/statistics-{name}" for name in warped_maps(steps, "statistics")]
    study.plan |= dict.fromkeys(names)


def run_group(
    study: Study, members: list[Member], steps: Steps, variables: Variables, hashes: Any
) -> None:
    """Build the template, warp to it, and fit and test there."""

    def sound(name: str) -> list[Member]:
        return [m for m in members if name in m.tasks and study.is_done(m.tasks[name])]

    def folders(group: Sequence[Member], name: str) -> list[Path]:
        return [study.folder(member.tasks[name]) for member in group]

    def shared(name: str, function: Any, identity: Any, needs: list[Task], /, **more: Any) -> Task:
        return study.task(f"group/{name}", function, identity, needs, **more)

    settings = dict(steps["template"])
    rounds, size = settings.pop("rounds", align.templates.ROUNDS), settings.pop("voxel_size", None)
    settings.pop("maps", None)
    if not (members := sound("guide")):
        return
    guides = [member.tasks["guide"] for member in members]
    mean = shared(
        "template-0", step.begin, size, guides, guides=folders(members, "guide"), voxel_size=size
    )
    study.run([mean], "Template")
    for turn in range(1, rounds + 1):
        if not study.is_done(mean):
            return
        given = {"template": study.folder(mean), "turn": turn - 1, "options": settings}
        for source, tasks in members:
            name, guide = f"{source.name}/register-{turn}", tasks["guide"]
            tasks["register"] = study.task(
                name, step.register, settings, [guide, mean], guide=study.folder(guide), **given
            )
        study.run([member.tasks["register"] for member in members], f"Template, round {turn}")
        if not (members := sound("register")):
            return
        given = {"guides": folders(members, "guide"), "transforms": folders(members, "register")}
        given |= {"template": study.folder(mean), "last": turn == rounds}
        needs = [member.tasks["register"] for member in members]
        mean = shared(f"template-{turn}", step.average, turn == rounds, needs, **given)
        study.run([mean], "Averaging")
    if not study.is_done(mean):
        return

    maps = warped_maps(steps, "template")
    for source, tasks in members:
        fit = tasks["fit"] if maps else None
        given = {
            "guide": study.folder(tasks["guide"]),
            "transform": study.folder(tasks["register"]),
        }
        given |= {"template": study.folder(mean), "fit": fit and study.folder(fit), "maps": maps}
        needs = [tasks["register"], mean, *([fit] if fit else [])]
        tasks["warp"] = study.task(
            f"{source.name}/warp", step.warp, maps, needs, source=source, **given
        )
    study.run([member.tasks["warp"] for member in members], "Warping")

    members, last = sound("warp"), []
    if "atlas" in steps and members:
        plain, files = files_in(steps["atlas"])
        given = {"sources": [m.source for m in members], "transforms": folders(members, "warp")}
        given |= {"template": study.folder(mean), "options": steps["atlas"]}
        needs = [member.tasks["warp"] for member in members]
        last.append(
            shared("atlas", step.atlas, [plain, [hashes[f] for f in files]], needs, **given)
        )
    if tested := [member for member in members if member.source.name in variables]:
        options = {
            k: v for k, v in steps["statistics"].items() if k not in ("table", "only", "maps")
        }
        columns = _columns([variables[member.source.name] for member in tested])
        plain, files = files_in(options)
        identity = [plain, [hashes[file] for file in files], columns]
        given = {"columns": columns, "warps": folders(tested, "warp"), "options": options}
        needs = [member.tasks["warp"] for member in tested]
        for name in warped_maps(steps, "statistics"):
            last.append(
                shared(f"statistics-{name}", step.statistics, identity, needs, name=name, **given)
            )
    study.run(last, "Group")
