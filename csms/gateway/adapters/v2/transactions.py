"""The handlers for tokens, transactions and meter values in OCPP 2.x."""

from csms.authorization.authorizations import remote_start_token
from csms.authorization.decision import TokenInfo, TokenStatus
from csms.authorization.tokens.spelling import VEHICLE_PREFIX, is_vehicle, vehicle_uid
from csms.common.messages import Message
from csms.fleet import status
from csms.fleet.commands import IdToken
from csms.gateway.adapters.common.handlers import expiry, read_token
from csms.gateway.adapters.common.meter_values import read_readings, register_at
from csms.gateway.adapters.station import Station
from csms.gateway.adapters.values import read_evse_number
from csms.gateway.rpc.messages import Payload
from csms.sessions.charging_states import ChargingState
from csms.sessions.cost.displays import final_cost
from csms.sessions.energy.model import Reading
from csms.sessions.lookup import RecordedSession
from csms.sessions.supervisor import REVIEW_WANTED
from csms.sessions.transaction_events import ChargerTime, StartEvent, StopEvent

MAX_ID_LENGTH = 36

_STATUSES = {
    TokenStatus.ACCEPTED: "Accepted",
    TokenStatus.BLOCKED: "Blocked",
    TokenStatus.EXPIRED: "Expired",
    TokenStatus.NO_CREDIT: "NoCredit",
    TokenStatus.OVERDUE: "NoCredit",
    TokenStatus.UNKNOWN: "Invalid",
    TokenStatus.NOT_HERE: "NotAtThisLocation",
    TokenStatus.IN_USE: "ConcurrentTx",
    TokenStatus.RESERVED: "NotAtThisTime",
}
# `Idle` is OCPP's word for no car.
_STATES = {"SuspendedEV": ChargingState.IDLE, "SuspendedEVSE": ChargingState.WITHHELD, "Idle": ChargingState.WITHHELD}
_VEHICLE_TYPES = ("MacAddress", "EVCCID", "VIN")
_TOKEN_TYPES_201 = ("Central", "eMAID", "ISO14443", "ISO15693", "KeyCode", "Local", "MacAddress")
_UNITS = {unit.lower(): unit for unit in ("Wh", "kWh", "W", "kW", "A", "Percent")}
_MAX_TRANSACTIONS = 2 * status.MAX_EVSES


async def authorize(station: Station, request: Payload) -> Payload:
    """Handle Authorize."""
    if "certificate" in request or "iso15118CertificateHashData" in request:
        # Plug & Charge: we cannot verify a contract certificate (C07.FR.17).
        return {"idTokenInfo": {"status": "Invalid"}, "certificateStatus": "CertChainError"}
    token = await _presented_token(station, request["idToken"])
    return _token_info(await station.recorder.authorize(token, with_prices=True))


async def meter_values(station: Station, request: Payload) -> Payload:
    """Handle MeterValues, which on 2.x names no transaction."""
    evse_number = read_evse_number(request["evseId"])
    readings = read_readings(request["meterValue"], quantity, station)
    session = await station.recorder.session_for_readings(evse_number, readings) if evse_number else None
    await station.recorder.store_readings(session, evse_number, readings)
    return {}


async def transaction_event(station: Station, request: Payload) -> Payload:
    """Handle TransactionEvent: start, update or end a charging session."""
    recorder, info, stamp = station.recorder, request["transactionInfo"], station.stamp(request["timestamp"])
    kind, transaction_id = request["eventType"], info["transactionId"][:255]
    evse_number = request["evse"]["id"] if "evse" in request else 0
    evse_number = int(evse_number) if 1 <= evse_number <= status.MAX_EVSES else None
    token = await _presented_token(station, request["idToken"]) if "idToken" in request else None
    # A remote start need only be named by its id (F01.FR.25). The token that we issued for it then counts.
    issued = None
    if not token and "remoteStartId" in info:
        issued = await remote_start_token(station.services.pool, station.id, info["remoteStartId"])
    readings = read_readings(request.get("meterValue", []), quantity, station, stamp.ahead_seconds)
    in_order = _track_sequence(station, transaction_id, kind, request["seqNo"])

    if kind == "Started":
        meter_wh = register_at("begin", readings)
        session = await recorder.start(StartEvent(transaction_id, evse_number, stamp, meter_wh, issued or token))
        await _note_state(station, session, request, stamp)
        await recorder.store_readings(session, session.evse_number or 0, readings)
        return _reply(station, token, session.token)

    stop = None
    if kind == "Ended":
        meter_wh, reason = register_at("end", readings), info.get("stoppedReason", "Local")[:50]
        stop = StopEvent(transaction_id, evse_number, stamp, meter_wh, reason, token, lateness=station.lateness)
        session = await recorder.session_for_stop(stop)
    else:
        session = await recorder.resume(transaction_id, evse_number, stamp)
    presented = issued if issued and not session.is_owned else token
    token_info = None if presented is None else await recorder.present_token(session, presented, stamp)
    reply = _reply(station, token, token_info)
    if stop:
        await recorder.stop(session, stop, readings, gaps=not in_order)
    else:
        await _note_state(station, session, request, stamp)
        await recorder.store_readings(session, session.evse_number or 0, readings)
    if request["triggerReason"] == "TxResumed":  # after a reboot, which a transaction's profile need not outlast
        await status.invalidate_limits(station.services, station.id)
    if stop and (cost := await final_cost(station.services.pool, session.id)) is not None:
        return reply | {"totalCost": float(cost)}
    return reply


def _new_state(session: RecordedSession, request: Payload) -> ChargingState | None:
    """Return an event's charging state if it is a change.

    A late event may be one, though it names the present state.
    """
    if (charging_state := request["transactionInfo"].get("chargingState")) is None:
        return None
    state = _STATES.get(charging_state, ChargingState.OTHER)
    return state if state is not session.state or request["triggerReason"] == "ChargingStateChanged" else None


async def _note_state(station: Station, session: RecordedSession, request: Payload, stamp: ChargerTime) -> None:
    if state := _new_state(session, request):
        await station.recorder.note_transaction_state(session, state, stamp)


def _reply(station: Station, token: str | None, token_info: TokenInfo | None) -> Payload:
    """Return the reply to an event. A charger that named no token hears no refusal, so it must be told to stop."""
    if token is None and token_info and token_info.status is not TokenStatus.ACCEPTED:
        station.services.bus.publish(REVIEW_WANTED, None)
    return _token_info(None if token is None else token_info)


def readings_only(station: Station, request: Payload) -> tuple[RecordedSession, list[Reading]] | None:
    """Read a TransactionEvent on the fast path, if it only adds readings to a running charging session."""
    if request["eventType"] != "Updated" or request["triggerReason"] == "TxResumed" or "idToken" in request:
        return None
    session = station.recorder.cached_running(request["transactionInfo"]["transactionId"])
    if session is None or "meterValue" not in request or _new_state(session, request):
        return None
    if "remoteStartId" in request["transactionInfo"] and not session.is_owned:
        return None
    station.stamp(request["timestamp"])  # it may show a wrong clock
    _track_sequence(station, session.transaction_id, "Updated", request["seqNo"])
    return session, read_readings(request["meterValue"], quantity, station)


def _track_sequence(station: Station, transaction_id: str, kind: str, seq_no: int) -> bool:
    """Follow a transaction's `seqNo`, and say whether this connection has carried all of its events so far."""
    expected = station.next_seq_nos
    if kind == "Started":
        if len(expected) >= _MAX_TRANSACTIONS:
            expected.clear()
        expected[transaction_id] = seq_no
    in_order = expected.get(transaction_id) == seq_no
    if in_order:
        expected[transaction_id] += 1
    elif seq_no > expected.get(transaction_id, seq_no):
        example = Message("repair-events-out-of-order", seq_no=seq_no, expected=expected.pop(transaction_id))
        station.note_repair("events-out-of-order", example)
    if kind == "Ended":
        expected.pop(transaction_id, None)
    return in_order


async def _presented_token(station: Station, id_token: Payload) -> str:
    """Return the uid of an idToken, and remember how the charger spells it."""
    token, id_type = read_token(id_token["idToken"]), id_token["type"]
    if id_type == "NoAuthorization":
        return ""
    needs_prefix = id_type in _VEHICLE_TYPES and not is_vehicle(token)
    await station.recorder.learn_token_format(IdToken(VEHICLE_PREFIX + token if needs_prefix else token, id_type[:20]))
    return vehicle_uid(token) if id_type in _VEHICLE_TYPES else token


def write_id_token(token: IdToken, version: str) -> Payload:
    """Return a token as an idToken. OCPP 2.0.1 has fewer types than 2.1, so the others are mapped to one of its own."""
    uid, id_type = token
    if version == "2.0.1" and id_type not in _TOKEN_TYPES_201:
        id_type = "MacAddress" if is_vehicle(uid) else "Local"
    has_prefix = id_type in _VEHICLE_TYPES and is_vehicle(uid)
    return {"idToken": uid[len(VEHICLE_PREFIX) :] if has_prefix else uid, "type": id_type}


def write_parent(parent: str | None) -> Payload | None:
    """Return a groupIdToken, or None if there is none or it is too long."""
    return {"idToken": parent, "type": "Central"} if parent and len(parent) <= MAX_ID_LENGTH else None


def write_text(text: str, language: str | None) -> Payload:
    """Return a text for the display as a MessageContent."""
    content = {"format": "ASCII" if text.isascii() else "UTF8", "content": text}
    return content | {"language": language} if language else content


def _token_info(info: TokenInfo | None) -> Payload:
    if info is None:
        return {}
    fields = {
        "status": _STATUSES[info.status],
        "groupIdToken": write_parent(info.parent),
        "cacheExpiryDateTime": expiry(info),
        "personalMessage": info.prices and write_text(*info.prices),
        "language1": info.language,
    }
    return {"idTokenInfo": {name: value for name, value in fields.items() if value}}


def quantity(sample: Payload) -> tuple[float, str | None]:
    """Return the value of a sampled value with its multiplier applied, and its unit."""
    if unit := sample.get("unitOfMeasure"):
        name = unit.get("unit")  # free text in 2.x, so no schema has checked its spelling
        return sample["value"] * 10.0 ** unit.get("multiplier", 0), name and _UNITS.get(name.lower(), name)
    return float(sample["value"]), None
