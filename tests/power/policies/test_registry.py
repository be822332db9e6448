import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import csms
from csms.fleet.fields.sites import SiteFields
from csms.power.policies.registry import EVERY_POLICY, FOR_STATED_NEEDS, PLANNED, PLANNERS

NEW_POLICY = """
from csms.power.policies.rotation import share
from csms.power.policies.types import Bid

def last_come(cars, limits):
    return share(cars, limits, lambda car, _: Bid(-car.key, cost_per_amp=0, start_cost=-car.key))
"""
RECORDS = """session_id,arrival,departure,energy_kwh
first,2027-01-13T18:00Z,2027-01-13T19:00Z,50
last,2027-01-13T18:00Z,2027-01-13T19:00Z,50
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True, **options).stdout


def test_the_orders_that_users_see():
    assert " ".join(EVERY_POLICY) == "fcfs round-robin equal fair-time fair forecast deadline rectangles flatten"
    offered = SiteFields.model_json_schema()["properties"]["policy"]["anyOf"][0]["enum"]
    assert " ".join(offered) == "fair equal fcfs round-robin fair-time forecast deadline rectangles flatten"
    assert [*PLANNERS] == ["fcfs", *PLANNED] == ["fcfs", "rectangles", "flatten"]
    assert FOR_STATED_NEEDS == ("deadline", "rectangles", "flatten")


def test_the_offline_tools_give_help_without_slow_imports():
    script = "import sys, csms.cli.offline.plan, csms.cli.offline.replay; print(*sys.modules)"
    assert {"numpy", "scipy", "tqdm"}.isdisjoint(python("-c", script).split())


@pytest.mark.slow
def test_a_policy_that_is_added_to_the_registry_is_offered_for_sites_and_replayed(tmp_path):
    shutil.copytree(Path(csms.__file__).parent, tmp_path / "csms")
    folder = tmp_path / "csms/power/policies"
    (folder / "last_come.py").write_text(NEW_POLICY)
    added = """from csms.power.policies.last_come import last_come
REGISTRY = (
    PolicyEntry("last-come", "the latest car goes first", last_come),"""
    (folder / "registry.py").write_text((folder / "registry.py").read_text().replace("REGISTRY = (", added))
    (tmp_path / "records.csv").write_text(RECORDS)
    in_the_copy = {"cwd": tmp_path, "env": os.environ | {"CSMS_DATA_DIR": str(tmp_path)}}

    script = "from csms.fleet.fields.sites import SiteFields; print(SiteFields(name='yard', policy='last-come').policy)"
    assert python("-c", script, **in_the_copy) == "last-come\n"
    replay = "-m csms replay records.csv --limit-amps 32 --policy last-come --trace trace.csv --report report.html"
    python(*replay.split(), **in_the_copy)
    assert "18:00:00+00:00,last,32\n" in (tmp_path / "trace.csv").read_text()
    assert "last-come: the latest car goes first." in (tmp_path / "report.html").read_text()
