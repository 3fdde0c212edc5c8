"""Write a release's samples and record its answers. In an empty folder, with the release checked out in RELEASE:

    PYTHONPATH=RELEASE:THIS_CLONE/tests python -m releases.record 1|2|3|4 [program] [samples] [answers]

Version 1 is ea8febf, 2 is b33a7f0, 3 is f052f2c and 4 is 2a21a2f; the last two have no program. What a later pkn writes
must never replace these files.
"""

import gzip
import json
import sys
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from releases.harness import DATA, Notes, command, unpack
from releases.inputs import write_matrices
from releases.samples import COMMANDS, QUESTIONS

import pkn

version, wanted = int(sys.argv[1]), sys.argv[2:]
folder = DATA / f"version-{version}"
if Path(pkn.__file__).is_relative_to(DATA.parents[1]):
    sys.exit("this is the clone's own pkn, not a release")
print("Recording", pkn.__file__)


def record(name, jobs):
    parts = []
    for title, (part, *arguments) in jobs.items():
        with TemporaryDirectory() as scratch, chdir(scratch):
            if arguments:
                unpack(version)
            part(notes := Notes(), *arguments)
        lines = (
            f"  {json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in notes.kept.items()
        )
        parts.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    (folder / f"{name}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if "program" in wanted:
    record("program", {part.__name__: [part] for part in import_module(f"releases.program_{version}").PARTS})
if "samples" in wanted:
    unpack(version)
    for old in [*Path().glob("*.ckpt"), *Path().glob("*.journal")]:
        old.unlink()
    write_matrices()
    for line, status in COMMANDS[version]:
        words = line.split()
        command(line if "--out" in words else f"{line} --out unused.h5", status)
        for option in {"--out", "--checkpoint", "--vectors"} & set(words):
            content = Path(name := words[words.index(option) + 1]).read_bytes()
            if len(content) > 200_000:  # the picture of the earth in a result with stations packs well
                name, content = f"{name}.gz", gzip.compress(content, mtime=0)
            (folder / name).write_bytes(content)
if "answers" in wanted:
    record("answers", {path: [ask, path] for ask, paths in QUESTIONS[version].items() for path in paths})
