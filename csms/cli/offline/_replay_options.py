"""The flags of `csms replay`."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path

import click

from csms.cli.manifest import manifest
from csms.cli.offline._records import hint_options
from csms.cli.parameters import json_option
from csms.tabular.numbers import read_number

MIN_AMPS, MAX_AMPS = 6, 100_000
_MAX_LIMITS = 100


def options() -> list[click.Parameter]:
    def option(flag: str, kind: object, metavar: str, text: str) -> click.Option:
        return click.Option([flag], type=kind, metavar=metavar, help=text)

    path = click.Path(dir_okay=False, path_type=Path)
    return [
        click.Argument(["file"], type=click.Path(path_type=Path), required=False),
        click.Option(["--site"], metavar="NAME", help="Replay a site's own history, on its supply, instead of a file."),
        click.Option(["--sample"], is_flag=True, help="Replay a generated housing estate instead of a file."),
        option("--limit-amps", _number(MIN_AMPS, MAX_AMPS, "a"), "A", "The fuse, on each phase."),
        option(
            "--building-amps",
            _number(0, MAX_AMPS, "a"),
            "A",
            "What a building takes of each limit; a site's reserve or its meter's worst case, or else 0.",
        ),
        option("--phases", click.Choice([1, 3]), "1|3", "The phases that every car draws on; 3 unless given."),
        option("--voltage", _number(90, 1000, "v"), "V", "From phase to neutral; 230 unless given."),
        option("--max-amps", _number(MIN_AMPS, 1000, "a"), "A", "What one car can draw; 32 unless given."),
        click.Option(
            ["--policy", "policies"],
            type=click.Choice(_policies(), case_sensitive=False),
            multiple=True,
            help="Only this one. May be repeated.",
        ),
        click.Option(
            ["--sweep"],
            type=_limits,
            is_flag=False,
            flag_value="auto",
            metavar="[FROM:TO[:STEP]]",
            help="Try a range of limits, and name the smallest that meets --target. With no range, it chooses one.",
        ),
        option("--target", _share, "PERCENT", "The share of demand that is enough; 95 unless given."),
        option("--scale", _number(0.01, 100, "x"), "FACTOR", "So many times the cars, as 2 or 1.5."),
        click.Option(["--state-needs"], is_flag=True, help="As if every driver stated their energy and departure."),
        click.Option(["--seed"], type=int, default=0, help="Another number draws --scale or --sample again."),
        option("--trace", path, "FILE.csv", "Write each car's amps in each step, for one --policy."),
        option("--report", path, "FILE.html", "Write a page with the answer and charts. It includes a sweep."),
        *hint_options(),
        json_option(),
    ]


def _policies() -> list[str]:
    """Those that a site can have. The manifest knows them without a slow import."""
    (policy,) = (spec for spec in manifest()["commands"]["site add"]["parameters"] if spec["name"] == "policy")
    return policy["choices"]


def _number(least: float, most: float, unit: str) -> Callable[[str], float]:
    def read(text: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= (value := float(read_number(text.lower().removesuffix(unit)))) <= most:
                return int(value) if value.is_integer() else value
        raise ValueError(f"{text} is not a number from {least} to {most}.")

    return read


def _share(text: str) -> float:
    """Reads 95, 95% and 0.95 alike."""
    value = _number(0.01, 100, "%")(text)
    if value == 1 and not text.endswith("%"):
        raise ValueError(f"{text} could be 1% or 100%; write which.")
    return round(value / 100, 9) if value > 1 or text.endswith("%") else value


def _limits(text: str) -> tuple[int, ...]:
    if text == "auto":
        return ()
    if not (found := re.fullmatch(r"(\d{1,9})(?:[-:]|\.\.)(\d{1,9})(?::(\d{1,9}))?", text)):
        raise ValueError(f"{text} is not a range of whole amps, such as 40:200 or 40:200:20.")
    first, last, *step = (int(part) for part in found.groups() if part)
    if not MIN_AMPS <= first <= last <= MAX_AMPS or step == [0]:
        raise ValueError(f"{text} must go upwards, between {MIN_AMPS} and {MAX_AMPS} A.")
    if step and (last - first) / step[0] >= _MAX_LIMITS:
        raise ValueError(f"{text} is more than {_MAX_LIMITS} limits; take a larger step, or none.")
    return first, last, *step
