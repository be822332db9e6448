"""The flags of `csms replay`."""

import contextlib
import re
from collections.abc import Callable

import click

from csms.cli.offline._options import FILE_ARGUMENT, HINT_OPTIONS, OUTPUT_FILE, choice, option
from csms.cli.parameters import JSON_OPTION
from csms.power.policies.registry import POLICY_CHOICES
from csms.tabular.numbers import read_number

MIN_AMPS, MAX_AMPS = 6, 100_000
_MAX_LIMITS = 100


def _number(minimum: float, maximum: float, unit: str) -> Callable[[str], float]:
    def read(text: str) -> float:
        with contextlib.suppress(ValueError):
            if minimum <= (value := float(read_number(text.lower().removesuffix(unit)))) <= maximum:
                return int(value) if value.is_integer() else value
        raise ValueError(f"{text} is not a number from {minimum} to {maximum}.")

    return read


def _share(text: str) -> float:
    """Read 95, 95% and 0.95 alike."""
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


_BUILDING = "Set what the building takes of each limit. By default a site's reserve or its meter's worst case, or 0."
_SWEEP = "Try a range of limits, and name the smallest that meets --target. By default it chooses the range."
OPTIONS = [
    FILE_ARGUMENT,
    option("--site", "NAME", "Replay a site's own history on its own supply, instead of a file."),
    option("--sample", None, "Replay a generated housing estate instead of a file.", is_flag=True),
    option("--limit-amps", "A", "Set the limit to try: the fuse on each phase.", _number(MIN_AMPS, MAX_AMPS, "a")),
    option("--building-amps", "A", _BUILDING, _number(0, MAX_AMPS, "a")),
    option("--phases", "1|3", "Set how many phases every car draws on. By default 3.", click.Choice([1, 3])),
    option("--voltage", "V", "Set the voltage from phase to neutral. By default 230.", _number(90, 1000, "v")),
    option("--max-amps", "A", "Set the most that one car can draw. By default 32.", _number(MIN_AMPS, 1000, "a")),
    option("--policy", None, "Try only this policy. You can repeat this.", choice(*POLICY_CHOICES), multiple=True),
    option("--sweep", "[FROM:TO[:STEP]]", _SWEEP, _limits, is_flag=False, flag_value="auto"),
    option("--target", "PERCENT", "Set the share of the wanted energy that is enough. By default 95.", _share),
    option("--scale", "FACTOR", "Multiply the number of cars, for example by 2 or 1.5.", _number(0.01, 100, "x")),
    option("--state-needs", None, "Replay as if every driver had stated their energy and departure.", is_flag=True),
    option("--seed", None, "Give another number to get other random cars for --scale or --sample.", int, default=0),
    option("--trace", "FILE.csv", "Write each car's amps in each step. It needs one --policy.", OUTPUT_FILE),
    option("--report", "FILE.html", "Write a page with the answer and charts. It includes a sweep.", OUTPUT_FILE),
    *HINT_OPTIONS,
    JSON_OPTION,
]
