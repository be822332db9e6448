"""The receiver interface: a peer writes its objects, and reads back what we have of them."""

from http import HTTPStatus
from typing import Generic, NamedTuple

from csms.roaming.ocpi.objects.types import DateTime, OcpiObject, Party, timestamp
from csms.roaming.ocpi.sync.copies import Checked, Copies, check
from csms.roaming.ocpi.sync.documents import PARTS, Document, part_of, patched, time_of, with_part
from csms.roaming.ocpi.sync.freshness import Stored
from csms.roaming.ocpi.sync.modules import Incoming, Key, Model
from csms.roaming.ocpi.transport.envelope import Status, fault_in
from csms.roaming.ocpi.transport.server import Handler, Interface, OcpiCall, OcpiError, Reply, Route, not_found, parse
from csms.services import Services

_UNKNOWN = {"locations": Status.UNKNOWN_LOCATION, "tokens": Status.UNKNOWN_TOKEN}


class _Change(OcpiObject):
    """What every PUT and PATCH must have."""

    last_updated: DateTime


class _Address(NamedTuple):
    """What a URL names."""

    party: Party
    key: Key
    path: list[str]  # to a part of the object


class ObjectReceiver(Generic[Model]):
    """Serves one module."""

    def __init__(self, services: Services, module: Incoming[Model]) -> None:
        self._services, self._module = services, module
        self._unknown = _UNKNOWN.get(module.name, Status.CLIENT_ERROR)

    def interface(self) -> Interface:
        """Return its routes. A Tariff is deleted and never patched, and the others are never deleted."""
        name, path = self._module.name, "/{country_code}/{party_id}/{id}"
        paths = [path, path + "/{evse}", path + "/{evse}/{connector}"] if name == "locations" else [path]
        methods: dict[str, Handler] = {"GET": self._get, "PUT": self._write}
        methods |= {"DELETE": self._delete} if name == "tariffs" else {"PATCH": self._write}
        return Interface(
            name, "RECEIVER", [Route(method, each, run) for each in paths for method, run in methods.items()]
        )

    def _address(self, call: OcpiCall) -> _Address:
        token_type = (call.request.query.get("type") or "RFID") if self._module.name == "tokens" else ""
        if not token_type.isprintable():
            raise not_found(self._unknown)
        path = [call.param(name) for name in ("evse", "connector") if name in call.request.match_info]
        return _Address(call.party(), Key(call.param("id").upper(), token_type.upper()), path)

    async def _get(self, call: OcpiCall) -> Document:
        party, key, path = self._address(call)
        document = await Copies(self._services, self._module, call.link).read(party, key)
        if part := document and part_of(document, path):
            return part
        raise not_found(self._unknown)

    async def _delete(self, call: OcpiCall) -> None:
        party, key, _ = self._address(call)
        if not await Copies(self._services, self._module, call.link).remove(party, key):
            raise not_found(self._unknown)

    async def _write(self, call: OcpiCall) -> Reply:
        (party, key, path), body, is_new = self._address(call), await call.json(), False
        if self._module.name == "tariffs":  # the specification's own example of a PUT has no time
            body.setdefault("last_updated", timestamp(self._services.clock.now()))
        is_patch, changed_at = call.request.method == "PATCH", parse(_Change, body).last_updated
        if self._module.name == "tokens" and not is_patch and not call.request.query.get("type"):
            key = key._replace(type=str(body.get("type")).upper())  # many peers name it only in the body

        def change(stored: Document | None, times: Stored | None) -> Checked[Model] | None:
            nonlocal is_new
            old = stored and part_of(stored, path)
            if not old and (is_patch or (path and not (stored and part_of(stored, path[:-1])))):
                raise not_found(self._unknown)
            is_new = not old
            checked = self._checked(_Address(party, key, path), stored or {}, body, old if is_patch else None)
            if not (old and times):
                return checked
            if path or is_patch:  # it says nothing of the other parts
                times = times._replace(last_updated=time_of(old))
            new = changed_at if path or is_patch else checked.last_updated
            return checked if times.yields_to_push(new, self._services.clock.now()) else None

        await Copies(self._services, self._module, call.link).edit(party, key, change)
        return Reply(http=HTTPStatus.CREATED if is_new else HTTPStatus.OK)

    def _checked(self, address: _Address, stored: Document, body: Document, base: Document | None) -> Checked[Model]:
        """Return the whole object as a request leaves it. `base` is what a PATCH changes."""
        party, key, path = address
        try:
            part = patched(base, body) if base else body
            checked = check(self._module, with_part(stored, path, part))
        except ValueError as error:
            raise OcpiError(Status.INVALID_PARAMETERS, fault_in(error)) from None
        part_is_named = not path or str(part.get(PARTS[len(path) - 1][1])).upper() == path[-1].upper()
        if checked.name != (str(party), *key) or not part_is_named:
            raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-ids-differ")
        return checked
