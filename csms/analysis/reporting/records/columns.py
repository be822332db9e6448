"""The columns of a file of charging records, and the headings that exports give them."""

from csms.tabular.columns import Column


def _time_guesses(plugging: str, charging: str) -> tuple[str, ...]:
    around = "(utc|local|session|transaction|charge|charging|date|time|timestamp|at|on|tid|zeit|tijd|dato|datum)*"
    return f"{around}({plugging}){around}", f"{around}({charging}){around}"


_ID = "(id|no|nr|number)"
SESSION_ID = Column(
    "session_id", "text", False, (f"(charge|charging)?(session|transaction|event){_ID}?|transactionpk", "id")
)
USER_ID = Column(
    "user_id",
    "text",
    False,
    (
        f"(user|driver|customer|resident|member|bruker|nutzer)({_ID}|name)?",
        f"(start)?(token|card|rfid|(ocpp)?idtag|tag|vehicle|car)({_ID}|tag)?",
    ),
)
ARRIVAL = Column(
    "arrival",
    "time",
    required=True,
    guesses=_time_guesses(
        "arrival|arrived|(start)?plug(ged)?in|connect(ed|ion)?|ankomst|ankunft", "start(ed)?|beginn?|from|fra|von"
    ),
)
DEPARTURE = Column(
    "departure",
    "time",
    required=True,
    guesses=_time_guesses(
        "departure|departed|(end)?plug(ged)?out|unplug(ged)?|disconnect(ed|ion)?|avreise|abfahrt",
        "end(ed|e)?|stop(p|ped)?|finish(ed)?|to|until|slutt|til|bis|einde?",
    ),
)
_GIVEN = "(total|session|delivered|charged|consumed|used|el)*"
_METER = "(meter|register|value|reading|zählerstand)+(in)?(k?wh)?"
METER_START = Column("meter_start", "number", guesses=(f"(start|begin)(k?wh|{_METER})|{_METER}(start|beginn?)(k?wh)?",))
METER_STOP = Column("meter_stop", "number", guesses=(f"(stop|end)(k?wh|{_METER})|{_METER}(stop|ende?)(k?wh)?",))
ENERGY_KWH = Column(
    "energy_kwh",
    "number",
    required=True,
    guesses=(f"{_GIVEN}(energy|energie?|consumption|forbruk|verbrauch|[km]?wh)+{_GIVEN}",),
    unless=(METER_STOP.name,),
)
