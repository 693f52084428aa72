"""Record a release: `python tests/release_record.py tests/stored/COMMIT`, with it on the path.

The package `recording` says what is recorded, and the tests in release/ hold later code to it.
"""

import json
import lzma
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
from recording import CHECKOUT, cases, files, interface, loops, values
from recording import V1 as V1


def write_json(path, record):
    path.write_text(json.dumps(record, sort_keys=True) + "\n")


def main(folder):
    folder.mkdir()  # it fails for a release that is stored already
    files.write_files(folder)
    write_json(folder / "interface.json", interface.surface())
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(CHECKOUT / "examples", folder / "programs", ignore=ignore)

    golden = {f"file: {name}": read for name, read in files.read_files(folder).items()}
    runs = {"spec": cases.episode(loops.env_loop(interface.env_with_a_spec()))}
    pickles = {}
    for name, make in cases.LOOPS.items():
        runs[f"episode: {name}"] = cases.episode(make(), name)
        loops.run(loop := make(), loops.PAUSE)
        pickles[name] = pickle.dumps(loop)
        runs[f"pickled: {name}"] = cases.next_steps(loop)
    for name, (rows, reasons) in runs.items():
        golden |= {name: rows, f"{name}: reasons": reasons}
    np.savez_compressed(folder / "golden.npz", **golden)

    for name, make in cases.VELOCITY_LOOPS.items():
        loops.drive_base(loop := make(), loops.PAUSE)
        pickles[name] = pickle.dumps(loop)
    results = {name: make() for name, make in (values.RESULTS | values.VELOCITY_RESULTS).items()}
    write_json(folder / "results.json", {k: values.readings(v) for k, v in results.items()})
    others = {name: make() for name, make in (values.SETTINGS | values.HOLDERS).items()}
    pickles |= {name: pickle.dumps(value) for name, value in (results | others).items()}
    # Each is a pickle of its own, so that it fails alone. Packed together, they share a predictor.
    (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
