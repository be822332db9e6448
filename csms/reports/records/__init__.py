"""Files of charging records, as people save them."""

from csms.reports.records.columns import ARRIVAL, DEPARTURE, ENERGY_KWH, SESSION_ID, USER_ID, Column, Hints
from csms.reports.records.numbers import number
from csms.reports.records.reading import LeftOut, Records, Row, read_records

__all__ = [
    "ARRIVAL",
    "DEPARTURE",
    "ENERGY_KWH",
    "SESSION_ID",
    "USER_ID",
    "Column",
    "Hints",
    "LeftOut",
    "Records",
    "Row",
    "number",
    "read_records",
]
