import csv
import json

import click
import pytest
from click.testing import CliRunner

from csms.cli.offline.plan import command
from csms.common.errors import BadFile, Failure, Invalid

HEADER = "session_id,arrival,departure,energy_kwh,levels_kw\n"
CARS = (
    HEADER
    + "a,2027-03-01T20:57:00+01:00,2027-03-01T23:04:00+01:00,12,2|7.5|12\n"
    + "b,2027-03-01T22:00:00+01:00,2027-03-02T00:00:00+01:00,6,2|7.5|12\n"
)
NIGHT = ("--price", "0.30", "--price", "22-06=0,10")


@pytest.fixture
def plan(tmp_path):
    def run(text, *words):
        (tmp_path / "cars.csv").write_text(text, encoding="utf-8")
        words = [str(tmp_path / "cars.csv"), *map(str, words)]
        result = CliRunner().invoke(command, words, catch_exceptions=False, standalone_mode=False)
        return json.loads(result.stdout) if "--json" in words else result.output

    return run


def test_the_plan_is_in_whole_slots_from_the_first_arrival(plan):
    said = plan(CARS, "--json")
    assert (said["start"], said["slot_minutes"]) == ("2027-03-01T21:00:00+01:00", 5)
    assert (said["peak_kw"], said["load_factor"], said["unmet"], said["cost"]) == (6, 1, [], None)
    assert said["schedules"] == {"a": [6] * 24 + [0] * 12, "b": [0] * 24 + [6] * 12}


def test_a_file_from_a_spreadsheet_gives_the_same_plan(plan):
    saved = (
        "\ufeffCar park\r\n\r\nSession ID;Plugged in;Plugged out;Energy (Wh);Levels (kW)\r\n"
        "a;01.03.2027 20:57;01.03.2027 23:04;12000;12 kW | 7,5 kW | 2 kW\r\n;;;;\r\n"
        "b;01.03.2027 22:00;02.03.2027 00:00;6000;0, 2, 7.5, 12\r\n"
    )
    words = ("--policy", "rectangles", "--json")
    assert plan(saved, "--timezone", "Europe/Oslo", *words) == plan(CARS, *words)


def test_levels_can_be_given_for_every_car(plan):
    bare = CARS.replace(",levels_kw", "").replace(",2|7.5|12", "")
    assert plan(bare, "--levels-kw", "2 12", "--json") == plan(CARS, "--json")
    with pytest.raises(BadFile, match="--levels-kw"):
        plan(bare)


def test_prices(plan):
    assert plan(CARS, *NIGHT, "--policy", "fcfs", "--json")["cost"] == "4.20"
    assert plan(CARS, "--price", "30 ct", "--price", "22-06=100/MWh", "--policy", "fcfs", "--json")["cost"] == "4.20"
    cheapest = plan(CARS, *NIGHT, "--allowed-peak-kw", 12, "--json")
    assert (cheapest["cost"], cheapest["peak_kw"]) == ("1.80", 12)


def test_a_car_pays_for_what_it_takes_and_not_for_its_whole_last_slot(plan):
    assert plan(CARS.replace(",6,", ",6.1,"), "--price", 1, "--policy", "fcfs", "--json")["cost"] == "18.10"


def test_prices_follow_the_clocks_as_they_change(plan):
    night = HEADER + "a,2027-03-28T01:00:00+01:00,2027-03-28T04:00:00+02:00,2,1\n"
    words = ("--price", "03-04=1", "--price", "10 NOK", "--json")
    assert plan(night, *words, "--timezone", "Europe/Oslo")["cost"] == "11.00"
    with pytest.raises(Invalid, match="needs --timezone"):
        plan(night, *words)


def test_unmet_needs_and_rows_left_out_are_named(plan):
    cars = CARS + (
        "brief,2027-03-01T21:01:00+01:00,2027-03-01T21:04:00+01:00,1,7\n"
        "backwards,2027-03-01T23:00:00+01:00,2027-03-01T21:00:00+01:00,1,7\n"
        "watts,2027-03-01T21:00:00+01:00,2027-03-01T23:00:00+01:00,1,7400\n"
    )
    said = plan(cars, "--limit-kw", 5, "--json")
    assert [tuple(one.values()) for one in said["unmet"]] == [
        ("a", 12, 3, "the limit leaves too little"),
        ("brief", 1, 1, "its stay is too short"),
    ]
    assert (said["peak_kw"], sum(said["left_out"].values())) == (5, 2)
    shown = plan(cars, "--limit-kw", 5)
    assert "2 of 3 cars leave short" in shown
    assert "Charging each car as it comes delivers 42.1% and peaks at 4.0 kW." in shown
    assert "departure is before arrival (row 5)" in shown
    assert "a lacks 3 of 12 kWh" in shown


def test_the_schedule_and_the_report_keep_an_id_as_text(plan, tmp_path):
    cars = CARS.replace("\na,", "\n=<script>\x1b,").replace(",12,", ",30,")
    shown = plan(cars, *NIGHT, "--limit-kw", 15, "--schedule", tmp_path / "s.csv", "--report", tmp_path / "r.html")
    assert "\x1b" not in shown
    first = next(csv.DictReader((tmp_path / "s.csv").open()))
    assert [*first.values()] == ["'=<script>\\x1b", "2027-03-01T21:00:00+01:00", "2027-03-01T23:00:00+01:00", "12.0"]
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert "1 of 2 cars leaves short" in page
    assert page.count("<svg") == 4


def test_a_report_with_nothing_to_charge(plan, tmp_path):
    plan(HEADER + "a,2027-03-01T21:01:00Z,2027-03-01T21:03:00Z,1,7\n", "--report", tmp_path / "r.html", *NIGHT)
    assert "0.0% of the energy is delivered" in (tmp_path / "r.html").read_text()


def test_the_sample():
    result = CliRunner().invoke(command, ["--sample", "20"])
    assert result.stdout.startswith("All 20 cars get their energy")


@pytest.mark.parametrize(
    ("cars", "words", "error", "message"),
    [
        (CARS, ["--price", "22-06=0.1"], Invalid, "no --price covers Monday 21:00"),
        (CARS, ["--price", "81.4"], Invalid, "too much for a kWh"),
        (CARS, ["--price", "1 NOK", "--price", "22-06=0.1 EUR"], Invalid, "the same currency"),
        (CARS, ["--price", "nan"], Invalid, "write the price"),
        (CARS, ["--price", "25-26=1"], Invalid, "not a time of day"),
        (CARS, ["--price", "1", "--price", "2"], Invalid, "only one"),
        (CARS, ["--limit-kw", "nan"], click.UsageError, "not a number of kW"),
        (CARS, ["--allowed-peak-kw", "9"], click.UsageError, "needs --price"),
        (CARS, ["--sample", "9"], click.UsageError, "not both"),
        (CARS, ["--levels-kw", "fast"], Invalid, "not a list of numbers"),
        (CARS, ["--report", "absent/r.html"], Failure, "No such file"),
        (CARS.replace("03-02", "04-02"), [], BadFile, "at most 14 days"),
    ],
)
def test_bad_input(plan, cars, words, error, message):
    with pytest.raises(error, match=message):
        plan(cars, *words)


def test_the_file_is_not_written_over(plan, tmp_path):
    with pytest.raises(click.UsageError, match="different files"):
        plan(CARS, "--schedule", tmp_path / "cars.csv")
