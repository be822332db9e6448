"""The columns of a file of charging records, and the headings that exports give them."""

from csms.tabular.columns import Column


def _time_column(name: str, plugging: str, charging: str) -> Column:
    """Return a required time. A heading that speaks of plugging is likelier than one that speaks of charging."""
    around = "(utc|local|session|transaction|charge|charging|date|time|timestamp|at|on|tid|zeit|tijd|dato|datum)*"
    return Column(name, "time", required=True, guesses=tuple(f"{around}({w}){around}" for w in (plugging, charging)))


_ID = "(id|no|nr|number)"
_PERSON = f"(user|driver|customer|resident|member|bruker|nutzer)({_ID}|name)?"
_TOKEN = f"(start)?(token|card|rfid|(ocpp)?idtag|tag|vehicle|car)({_ID}|tag)?"
SESSION_ID = Column("session_id", guesses=(f"(charge|charging)?(session|transaction|event){_ID}?|transactionpk", "id"))
USER_ID = Column("user_id", guesses=(_PERSON, _TOKEN))

_PLUG_IN = "arrival|arrived|(start)?plug(ged)?in|connect(ed|ion)?|ankomst|ankunft"
_PLUG_OUT = "departure|departed|(end)?plug(ged)?out|unplug(ged)?|disconnect(ed|ion)?|avreise|abfahrt"
ARRIVAL = _time_column("arrival", _PLUG_IN, "start(ed)?|beginn?|from|fra|von")
DEPARTURE = _time_column("departure", _PLUG_OUT, "end(ed|e)?|stop(p|ped)?|finish(ed)?|to|until|slutt|til|bis|einde?")

_GIVEN = "(total|session|delivered|charged|consumed|used|el)*"
_METER = "(meter|register|value|reading|zählerstand)+(in)?(k?wh)?"
METER_START = Column("meter_start", "number", guesses=(f"(start|begin)(k?wh|{_METER})|{_METER}(start|beginn?)(k?wh)?",))
METER_STOP = Column("meter_stop", "number", guesses=(f"(stop|end)(k?wh|{_METER})|{_METER}(stop|ende?)(k?wh)?",))
_ENERGY = f"{_GIVEN}(energy|energie?|consumption|forbruk|verbrauch|[km]?wh)+{_GIVEN}"
ENERGY_KWH = Column("energy_kwh", "number", required=True, guesses=(_ENERGY,), unless=(METER_STOP.name,))
UNIT = Column("unit", guesses=("energyunit|einheit|enhet",))
