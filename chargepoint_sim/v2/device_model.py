"""A 2.x charger's variables, and the reports about them."""

from typing import Any

from ocpp.exceptions import OccurrenceConstraintViolationError

from chargepoint_sim.cards import MAX_ENTRIES_PER_UPDATE, MAX_LIST_ENTRIES
from chargepoint_sim.protocol.client import OcppClient, on, reply_status

Address = tuple[str, str]  # a component and a variable, with any instance after a colon

_SETTINGS = {
    ("OCPPCommCtrlr", "HeartbeatInterval"): "heartbeat_seconds",
    ("SampledDataCtrlr", "TxUpdatedInterval"): "meter_seconds",
    ("SampledDataCtrlr", "TxUpdatedMeasurands"): "measurands",
    ("SampledDataCtrlr", "TxStartedMeasurands"): "start_measurands",
    ("SampledDataCtrlr", "TxEndedMeasurands"): "end_measurands",
    ("AlignedDataCtrlr", "Interval"): "aligned_seconds",
    ("AlignedDataCtrlr", "Measurands"): "aligned_measurands",
    ("SecurityCtrlr", "BasicAuthPassword"): "password",
    ("LocalAuthListCtrlr", "Enabled"): "list_enabled",
    ("AuthCtrlr", "LocalAuthorizeOffline"): "authorizes_offline",
    ("AuthCtrlr", "OfflineTxForUnknownIdEnabled"): "accepts_unknown",
    ("AuthCacheCtrlr", "Enabled"): "cache_enabled",
}
_ENTRIES = "LocalAuthListCtrlr", "Entries"
_ITEMS_PER_REPORT, _MAX_VARIABLES_PER_CALL, _MAX_BYTES_PER_CALL = 2, 4, 2000


class DeviceModel(OcppClient):
    """The handlers that read, set and report variables."""

    _call: Any
    _call_result: Any

    def _variables(self) -> dict[Address, str]:
        settings = self._hardware.settings
        return {address: settings[name] for address, name in _SETTINGS.items() if name in settings} | {
            _ENTRIES: str(len(self._hardware.local_list)),
            ("LocalAuthListCtrlr", "ItemsPerMessage"): str(MAX_ENTRIES_PER_UPDATE),
            ("DeviceDataCtrlr", "ItemsPerMessage:GetVariables"): str(_MAX_VARIABLES_PER_CALL),
            ("DeviceDataCtrlr", "BytesPerMessage:GetVariables"): str(_MAX_BYTES_PER_CALL),
            ("ReservationCtrlr", "Available"): "true",
            ("SmartChargingCtrlr", "RateUnit"): self._hardware.rate_units,
            ("SmartChargingCtrlr", "Phases3to1"): str(self._hardware.switches_phases).lower(),
        }

    @on("GetVariables")
    def _get(self, get_variable_data: list[dict[str, Any]], **_: object) -> object:
        if len(get_variable_data) > _MAX_VARIABLES_PER_CALL:
            raise OccurrenceConstraintViolationError  # B06.FR.16
        values = [(item, self._variables().get(_address(item))) for item in get_variable_data]
        results = [
            _result(item, "Accepted" if value else "UnknownVariable") | {"attribute_value": value}
            for item, value in values
        ]
        return self._call_result.GetVariables(get_variable_result=results)

    @on("SetVariables")
    def _set(self, set_variable_data: list[dict[str, Any]], **_: object) -> object:
        def status(item: dict[str, Any]) -> str:
            name = _SETTINGS.get(_address(item))
            return reply_status(self._controls.configure(name, item["attribute_value"])) if name else "UnknownVariable"

        return self._call_result.SetVariables(
            set_variable_result=[_result(item, status(item)) for item in set_variable_data]
        )

    @on("GetBaseReport")
    def _base_report(self, request_id: int, **_: object) -> object:
        self._controls.after_reply(self._report(request_id, [*self._variables()]))
        return self._call_result.GetBaseReport(status="Accepted")

    @on("GetReport")
    def _custom_report(self, request_id: int, **wanted: Any) -> object:
        found = [
            address for address in map(_address, wanted.get("component_variable", [])) if address in self._variables()
        ]
        self._controls.after_reply(self._report(request_id, found))
        return self._call_result.GetReport(status="Accepted" if found else "EmptyResultSet")

    async def _report(self, request_id: int, addresses: list[Address]) -> None:
        for number, first in enumerate(range(0, len(addresses), _ITEMS_PER_REPORT)):
            items = [self._report_item(address) for address in addresses[first : first + _ITEMS_PER_REPORT]]
            more, at = first + _ITEMS_PER_REPORT < len(addresses), self._hardware.timestamp()
            await self._request(
                self._call.NotifyReport(
                    request_id=request_id, generated_at=at, seq_no=number, report_data=items, tbc=more
                )
            )

    def _report_item(self, address: Address) -> dict[str, Any]:
        max_limit = MAX_LIST_ENTRIES if address == _ENTRIES else None
        name, _, instance = address[1].partition(":")
        return {
            "component": {"name": address[0]},
            "variable": {"name": name, "instance": instance or None},
            "variable_attribute": [
                {"value": self._variables()[address], "mutability": "ReadWrite" if address in _SETTINGS else "ReadOnly"}
            ],
            "variable_characteristics": {"data_type": "string", "supports_monitoring": False, "max_limit": max_limit},
        }


def _address(item: dict[str, Any]) -> Address:
    variable = item.get("variable", {})
    return item["component"]["name"], ":".join(variable[part] for part in ("name", "instance") if part in variable)


def _result(item: dict[str, Any], status: str) -> dict[str, Any]:
    return {"component": item["component"], "variable": item["variable"], "attribute_status": status}
