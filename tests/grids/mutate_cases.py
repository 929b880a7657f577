"""Damages cases at random and runs them, under caps on memory and time: `SEED COUNT FOLDER`.

Each must run, or be refused with a place and a cause of its own. Prints a line for each.
"""

import json
import random
import re
import resource
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import cosim

DATA = Path(__file__).parent / "data"
SHIPPED = Path(find_spec("andes").origin).parent / "cases"
WORDS = ["", "0", "-1", "2", "4", "7.5", "1e-300", "1e300", "-1e9", "9" * 30, "NaN", "inf", "x"]
WORDS += ["'", "/", ",", "'A'", "[", "];", "Q", "\0", "é", "²"]
VALUES = [None, 0, -1, 2, 1e-300, 1e300, float("nan"), True, "x", "1", [], {}, [1]]


def damage_text(text, chance):
    lines = text.splitlines(keepends=True)
    line = chance.randrange(len(lines))
    match chance.randrange(8):
        case 0:
            return "".join(lines[:line] + lines[line + 1 :])
        case 1:
            return "".join(lines[: line + 1] + lines[line:])
        case 2:
            return text[: chance.randrange(len(text))]
    start, end = chance.choice([m.span() for m in re.finditer(r"-?\d[\d.]*|'[^'\n]*'", text)])
    return text[:start] + chance.choice(WORDS) + text[end:]


def damage_json(text, chance):
    data = json.loads(text)
    rows = data[chance.choice([model for model in data if data[model]])]
    row = chance.choice(rows)
    match chance.randrange(8):
        case 0:
            rows.remove(row)
        case 1:
            rows.append(row)
        case 2:
            del row[chance.choice(list(row))]
        case _:
            row[chance.choice(list(row))] = chance.choice(VALUES)
    return json.dumps(data)


def damaged_grid(chance, folder):
    raw, dyr = DATA / "valley.raw", DATA / "valley.dyr"
    key, grid = chance.choice(
        [
            ("case", {"case": raw, "dynamics": dyr}),
            ("dynamics", {"case": raw, "dynamics": dyr}),
            ("case", {"case": SHIPPED / "matpower" / "case5.m", "dynamics": "typical"}),
            ("case", {"case": SHIPPED / "kundur" / "kundur_full.json"}),
        ]
    )
    damage = damage_json if grid[key].suffix == ".json" else damage_text
    path = folder / grid[key].name
    path.write_text(damage(grid[key].read_text("utf-8"), chance), "utf-8")
    return grid | {key: path, "use": "andes", "engine": "andes"}


def main(seed, count, root):
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    for number in range(seed, seed + count):
        folder = root / str(number)
        folder.mkdir(parents=True)
        scenario = {
            "duration": 0.1,
            "federates": {"grid": damaged_grid(random.Random(number), folder)},
        }
        # Processor time, so that a busy machine does not matter. Nothing handles the signal.
        signal.setitimer(signal.ITIMER_PROF, 120)
        try:
            status = cosim.run(scenario, out=folder / "run", report=False).status
            print(number, "ran" if status in ("completed", "collapsed") else "WRONG", status)
        except cosim.InputError as error:
            vague = re.search(r"cannot be set up|ANDES cannot use|Error\(", str(error))
            placed = error.problems[0].path == ("federates", "grid", "case")
            print(number, "refused" if placed and not vague else "WRONG", ascii(str(error)))
        except cosim.RunError as error:
            print(number, "WRONG", ascii(str(error)))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
