"""Files of charging records, as people save them."""

from csms.analysis.reporting.records.columns import ARRIVAL, DEPARTURE, ENERGY_KWH, SESSION_ID, USER_ID
from csms.analysis.reporting.records.reading import AskForZone, LeftOut, RecordRow, Records, read_records
from csms.tabular.columns import Column, Hints

__all__ = [
    "ARRIVAL",
    "DEPARTURE",
    "ENERGY_KWH",
    "SESSION_ID",
    "USER_ID",
    "AskForZone",
    "Column",
    "Hints",
    "LeftOut",
    "RecordRow",
    "Records",
    "read_records",
]
