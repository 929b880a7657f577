"""Sets the result files of one study side by side."""

from collections.abc import Mapping

from cosim.charts import Table
from cosim.errors import InputError, Problem
from cosim.report.study_page import CPU_HEADING, HEADINGS, shown, signed
from cosim.study.analysis.result_file import Entry, Result


def comparison(results: Mapping[str, Result]) -> tuple[Table, list[str]]:
    """Return one leaderboard for these results, by their files' names, and what a reader must know.

    A detector that several have, with the same code and settings, is listed once and checked.
    """
    (first_file, first), *_ = results.items()
    remarks = [_described(first)]
    entries: dict[str, Entry] = {}
    for file, result in results.items():
        if cause := _unlike(first, result):
            raise InputError(Problem(f"cannot be set beside {first_file}: {cause}.", file))
        for name, entry in result.detectors.items():
            earlier = entries.setdefault(name, entry)
            if earlier is entry:
                continue
            agree = sum(a == b for a, b in zip(earlier.detected, entry.detected, strict=True))
            if earlier.definition == entry.definition:
                count = len(entry.detected)
                remarks.append(
                    f'"{name}" has the same verdict in {file} on {agree} of {count} attacks.'
                )
            if earlier.definition != entry.definition or agree < len(entry.detected):
                entries[f"{name} ({file})"] = entry
    figures = {name: first.figures(entry) for name, entry in entries.items()}
    order = sorted(entries, key=lambda n: (entries[n].peeks, -(figures[n]["detected"].value or 0)))
    keys = [k for k in HEADINGS if any(k in f and f[k].value is not None for f in figures.values())]
    rows = []
    for name in order:
        entry, best = entries[name], entries[order[0]]
        behind = None if entry is best else signed("detected", first.difference(entry, best))
        cells = [shown(key, figures[name][key], key != "detected") for key in keys]
        rows.append([name + " (peeks)" * entry.peeks, *cells, behind, entry.cpu_s_per_hour])
    columns = ["Detector", *(HEADINGS[key] for key in keys), "Less the first (points)", CPU_HEADING]
    return Table("Leaderboard", columns, rows), remarks


def _described(result: Result) -> str:
    kind = "the bundled study" if result.stock else "a user's own or altered study,"
    text = f"The figures follow from the verdicts on {len(result.attacks)} attacks"
    text += f' of {kind} "{result.study}"'
    changes = ", ".join(f"{path}={value}" for path, value in result.changes.items())
    text += f", with {changes}." if changes else "."
    return text + f" {result.unscored_runs} runs were not scored." * bool(result.unscored_runs)


def _unlike(one: Result, other: Result) -> str | None:
    if one.study != other.study:
        return f'it is of the study "{other.study}", and not of "{one.study}"'
    if one.design != other.design:
        if one.versions.get("grid-cosim") != other.versions.get("grid-cosim"):
            return "another version of grid-cosim made its runs"
        return "its seeds or settings differ, so its runs are not the same"
    if [a[:2] for a in one.attacks] != [a[:2] for a in other.attacks] or (
        one.clean_seeds != other.clean_seeds
    ):
        return "some runs were scored in only one of the two"
    return None
