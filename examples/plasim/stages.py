"""Run an experiment as a list of stages, each of which is done once."""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager


def _count(text):
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def parser_with_seeds(description):
    """Return a parser of the command line, which takes the number of seeds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=_count, default=1, metavar="N", help="train N seeds")
    return parser


def command(folder, *words):
    """Run one of RAIN's commands in a folder. It says itself why it fails, if it does."""
    done = subprocess.run([sys.executable, "-m", "rain", *map(str, words)], cwd=folder)
    if done.returncode:
        sys.exit(done.returncode)


def start_or_resume(folder, name, out, *settings):
    """Run `rain fit` or `rain calibrate`, or go on with one that was stopped."""
    if any((folder / out).glob("*.yaml")):
        command(folder, name, "--resume", out)
    else:
        command(folder, name, *settings, "--out", out)


@contextmanager
def on_one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds_of(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def _figure(value):
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def run_stages(folder, stages):
    """Do the stages that results.json lacks, and print what each found. They are by title."""
    folder.mkdir(parents=True, exist_ok=True)
    notes = folder / "results.json"
    results = json.loads(notes.read_text()) if notes.exists() else {}
    for title, stage in stages.items():
        if title in results:
            continue
        print(f"{title} ...", flush=True)
        began = time.perf_counter()
        try:
            found = stage()
        except KeyboardInterrupt:
            sys.exit("Stopped. Run the same command to carry on.")
        results[title] = {"found": found, "seconds": round(time.perf_counter() - began)}
        scratch = notes.with_suffix(".partial")
        scratch.write_text(json.dumps(results, indent=1))
        scratch.replace(notes)
    print()
    for title in stages:
        line = f"{title} ({results[title]['seconds']} s)"
        if found := results[title]["found"]:
            line += ": " + ", ".join(f"{name} {_figure(value)}" for name, value in found.items())
        print(line)
