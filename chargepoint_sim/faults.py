"""The ways in which real firmware differs from the specification. Each can be switched on by its name.

Many of these faults rewrite frames. The code checks for the others by name, where they apply.
"""

from collections.abc import Collection
from typing import NamedTuple

from chargepoint_sim import rewrites
from chargepoint_sim.cards import CARD_FAULTS
from chargepoint_sim.limit_faults import LIMIT_FAULTS
from chargepoint_sim.rewrites import Rewrite


class Fault(NamedTuple):
    """A fault of firmware. It applies to the OCPP versions that begin with `version`."""

    description: str
    version: str = ""
    rewrite: Rewrite | None = None


FAULTS = {
    "no-subprotocol": Fault("It offers no subprotocol.", "1.6"),
    "odd-path": Fault("Its path has an extra part before the id."),
    "binary-password": Fault("It sends the bytes that its hex password stands for.", "1.6"),
    "stale-connection": Fault("It leaves an earlier connection open."),
    "wrong-version": Fault("It offers 2.0.1, and speaks 1.6.", "1.6"),
    "no-pong": Fault("It answers no ping."),
    "deaf-until-booted": Fault("It is slow to boot, and drops every call until its boot is answered."),
    "silent-reconnect": Fault("It sends no status after reconnecting."),
    "reboots-when-configured": Fault("It reboots whenever its measurands are set."),
    "resumes-after-reboot": Fault("It goes on with its transaction after a reboot, within its limits."),
    "null-payload": Fault("It sends empty frames, and null in place of an empty payload.", "", rewrites.null_payload),
    "broken-json": Fault("It sends a cut-off copy before each meter reading.", "", rewrites.cut_off),
    "miscased-fields": Fault("Its keys begin with capitals, and it adds one of its own.", "", rewrites.miscase),
    "long-strings": Fault(
        "Its model's name is too long.",
        "1.6",
        rewrites.set_fields("BootNotification", chargePointModel="Simulator " * 9),
    ),
    "garbled-stop-tag": Fault(
        "The tag in a stop is garbled.", "1.6", rewrites.set_fields("StopTransaction", idTag="A" * 20 + "\x07\x01junk")
    ),
    "misspelt-values": Fault(
        "Its measurands are in lower case.",
        "",
        rewrites.each_sample(lambda s: s.update(measurand=s["measurand"].lower())),
    ),
    "wrong-types": Fault(
        "It sends meter values as numbers where strings belong, or the reverse.",
        "",
        rewrites.each_sample(rewrites.swap_type),
    ),
    "stops-answering": Fault("It answers no call on its first connection."),
    "no-time-zone": Fault(
        "Its times have no zone.", "", rewrites.change_timestamps(lambda text: text.removesuffix("Z"), only_start=False)
    ),
    "starts-in-1970": Fault(
        "Its clock is not set when a transaction starts.",
        "",
        rewrites.change_timestamps(lambda _: "1970-01-01T00:00:02Z", only_start=True),
    ),
    "clock-steps-back": Fault(
        "Its clock is two hours ahead when a transaction starts.",
        "",
        rewrites.change_timestamps(rewrites.add_two_hours, only_start=True),
    ),
    "picky-about-time": Fault("It accepts a time only in whole seconds and ending in Z."),
    "repeats-start": Fault("It sends each start twice.", "", rewrites.repeat_start),
    "bogus-transaction-id": Fault("It makes up transaction ids.", "1.6", rewrites.bogus_id),
    "loses-start": Fault("It sends only the stop of a transaction."),
    "loses-stop": Fault("It never sends the stop."),
    "events-out-of-order": Fault("It sends a transaction's end before its last update.", "2", rewrites.out_of_order),
    "token-after-start": Fault(
        "It names the token and the EVSE only after a transaction has started.", "2", rewrites.token_later
    ),
    "remote-start-without-token": Fault("It names a remote start by its id alone.", "2", rewrites.only_remote_start_id),
    "zero-start-reading": Fault("Its first reading is a placeholder of 0.", "", rewrites.zero_start),
    "session-register": Fault(
        "Its readings count from 0 in each transaction.",
        "1.6",
        rewrites.change_registers(lambda wh, start: wh - start, ends_too=False),
    ),
    "kwh-as-wh": Fault(
        "It writes kWh, and calls them Wh.", "1.6", rewrites.change_registers(lambda wh, _: wh / 1000, ends_too=True)
    ),
    "readings-without-id": Fault("Its readings name no transaction.", "1.6", rewrites.drop_id),
    "signed-readings": Fault("Its stop carries a signed reading.", "1.6", rewrites.add_signed_reading),
    **{name: Fault(description) for name, description in CARD_FAULTS.items()},
    **{name: Fault(description) for name, description in LIMIT_FAULTS.items()},
}


def check_faults(names: Collection[str], version: str) -> None:
    """Raise ValueError if a fault does not exist, or is not for this OCPP version."""
    for name in names:
        if name not in FAULTS:
            raise ValueError(f"there is no fault {name}; see chargepoint-sim faults")
        if not version.startswith(FAULTS[name].version):
            raise ValueError(f"the fault {name} is for OCPP {FAULTS[name].version.replace('2', '2.x')}")
