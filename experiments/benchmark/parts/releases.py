"""This checkout against another one of jaxra, each in processes of its own."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parents[3]
_TUNING = (
    "--preset=tr37868 --protocol=baseline --barring_time_ms=4000 --params=barring_factor --objective=delay "
    "--caps=failure=0.01"
)
_SEVEN = "--neighbours=cells --min_sinr_db=0"
_PACKETS = "--neighbours=cells --receiver=zf --decoding_rounds=8 --packet_bits=100 --data_symbols=100"
_ACBPC = "--protocol=acbpc --params=target_snr_db,max_attempts"
_SUCRE = "--protocol=sucre --params=bias,max_attempts"
_LOTTERY = "--protocol=lottery --params=lowest_snr_db,span_db,luck_exponent,repeat_share,max_attempts"
_HARD_TUNINGS = {
    "ACBPC, worst decile, packets": f"{_ACBPC} --objective=worst_decile {_PACKETS}",
    "SUCRe, worst decile, seven cells": f"{_SUCRE} --objective=worst_decile {_SEVEN}",
    "lottery, worst decile": f"{_LOTTERY} --objective=worst_decile --min_sinr_db=0",
    "SUCRe at its knee, from afar": f"{_SUCRE} --bias=-300 --num_ues=8000",
}
_SERVER = Path(__file__).with_name("release_cases.py").read_text("utf-8")
"""It runs from its text, so that Python imports the jaxra in the working directory."""


def per_block(other: Path, repeats: int) -> None:
    def answer(server: subprocess.Popen) -> str:
        assert server.stdout
        return server.stdout.readline().strip()

    def turn(server: subprocess.Popen, label: str, seed: int) -> np.ndarray:
        print(seed, label, sep=";", file=server.stdin, flush=True)
        return np.array(answer(server).split(), float)

    def serve(checkout: Path) -> subprocess.Popen:
        pipe = subprocess.PIPE
        return subprocess.Popen(
            [sys.executable, "-W", "ignore", "-c", _SERVER], stdin=pipe, stdout=pipe, text=True, cwd=checkout
        )

    with serve(HERE) as ours, serve(other) as theirs:
        labels, _ = answer(ours).split(";"), answer(theirs)
        print(f"\n{'time ÷ the other checkout':32}{'a block':>9}{'a default run':>15}")
        for label in labels:
            ratios = [turn(ours, label, seed) / turn(theirs, label, seed) for seed in range(repeats + 1)][1:]
            of_block, of_run = np.median(ratios, axis=0)
            print(f"{label:32}{of_block:9.2f}{of_run:15.2f}", flush=True)


def cold_reproduce(other: Path, repeats: int) -> None:
    def seconds(checkout: Path, flags: list[str]) -> float:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "jaxra", "reproduce", f"--out={folder}", *flags]
            environment, began = os.environ | {"XDG_CACHE_HOME": folder}, time.perf_counter()
            subprocess.run(command, check=True, cwd=checkout, env=environment, capture_output=True)
            return time.perf_counter() - began

    for flags, turns in ((["--quick"], 3), ([], 1)):
        ours, theirs = np.array([[seconds(each, flags) for each in (HERE, other)] for _ in range(turns)]).T
        ratio = np.median(ours / theirs)
        print("cold reproduce", *flags, f"takes {np.median(ours):.0f} s, {ratio:.2f} of the other's time")


def commands(other: Path, repeats: int) -> None:
    """What users wait for, from the start of the process. Each is run once: some take minutes."""
    barred = "--preset=tr37868 --protocol=baseline --barring_factor=0.5 --barring_time_ms=4000"
    print()
    with tempfile.TemporaryDirectory() as scratch:
        folders = {HERE: Path(scratch, "ours"), other: Path(scratch, "theirs")}

        def run(checkout: Path, cache: str, command: str) -> tuple[float, str]:
            folder = folders[checkout] / cache
            arguments = [sys.executable, "-m", "jaxra", *(a.format(out=folder) for a in command.split())]
            environment = os.environ | {"XDG_CACHE_HOME": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "true"}
            began = time.perf_counter()
            done = subprocess.run(arguments, cwd=checkout, env=environment, capture_output=True, check=True)
            return time.perf_counter() - began, done.stdout.decode()

        def show(label: str, ours: float, theirs: float) -> None:
            print(f"{label:36}{ours:7.1f} s,{ours / theirs:5.2f} of the other's time", flush=True)

        outputs = (run(each, "barred", f"simulate {barred} --format=json")[1] for each in folders)
        show("compiling for a barred burst", *(_compile_seconds(output) for output in outputs))
        for label, cache, command in (
            ("the first command, cold", "first", "simulate"),
            ("the first command, warm", "first", "simulate"),
            ("tuning the barring factor", "tune", f"tune {_TUNING}"),
            ("reproduce --paper=tr37868", "paper", "reproduce --paper=tr37868 --out={out}/report"),
        ):
            show(label, *(run(each, cache, command)[0] for each in folders))


def tunings(other: Path, repeats: int) -> None:
    """Tunings with several valleys, each run once and cold: the objective, and the CPU time."""

    def run(checkout: Path, flags: str) -> tuple[float, float]:
        arguments = [sys.executable, "-m", "jaxra", "tune", "--format=json", *flags.split()]
        before = os.times()
        done = subprocess.run(arguments, cwd=checkout, capture_output=True, check=True)
        after = os.times()
        seconds = after.children_user + after.children_system - before.children_user - before.children_system
        return json.loads(done.stdout)["after"]["objective"], seconds

    print(f"\n{'':36}{'objective':>10}{'the other':>10}{'CPU, s':>8}{'÷ the other':>13}")
    for label, flags in _HARD_TUNINGS.items():
        (ours, our_seconds), (theirs, their_seconds) = (run(each, flags) for each in (HERE, other))
        print(
            f"{label:36}{ours:10.3f}{theirs:10.3f}{our_seconds:8.0f}{our_seconds / their_seconds:13.2f}",
            flush=True,
        )


def _compile_seconds(output: str) -> float:
    return float(re.findall(r'"compile_seconds": ([\d.]+)', output)[0])


PARTS = {"release": per_block, "reproduce": cold_reproduce, "commands": commands, "tunings": tunings}
