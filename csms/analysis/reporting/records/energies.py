"""Reading a record's energy as kWh, from one column or from a meter's two readings."""

import contextlib
import statistics
from collections.abc import Sequence
from decimal import Decimal

from csms.analysis.reporting.records.columns import UNIT
from csms.common.errors import BadFile, BadValue
from csms.tabular.columns import Column
from csms.tabular.numbers import decimal_mark_of, read_number
from csms.tabular.table import Row, Table
from csms.tabular.units import conversion_factor, read_unit, split_quantity, unit_in_heading

MAX_KWH = 2000  # in one charging session
_SURELY_KWH, _SURELY_WH = 200, 1000  # with no unit, a median up to the first is in kWh, and from the second in Wh


class EnergyReader:
    """A reader of one file's energies. The unit and the decimal mark are judged from all rows.

    With two columns, the energy is the first less the second.
    """

    def __init__(self, table: Table, columns: Sequence[Column], given_unit: str | None) -> None:
        self._table, self._columns = table, columns
        self.heading = " less ".join(table.heading(column.name) for column in columns)
        cells = (table.cell(row, column) for row in table.rows for column in columns)
        self._mark = decimal_mark_of(split_quantity(cell)[0] for cell in cells)
        heading_unit = unit_in_heading(table.heading(columns[0].name))
        usual = self._median()
        self.unit = read_unit(given_unit or "") or heading_unit or ("kWh" if usual <= _SURELY_KWH else "Wh")
        if given_unit:
            return
        if heading_unit not in (None, "Wh", "kWh", "MWh"):
            raise BadFile("records-not-an-energy-unit", file=table.name, heading=self.heading, unit=heading_unit)
        if (heading_unit == "kWh" and usual >= _SURELY_WH) or (not heading_unit and _SURELY_KWH < usual < _SURELY_WH):
            raise BadFile("records-ambiguous-unit", file=table.name, heading=self.heading, usual=usual)

    def kwh(self, row: Row) -> float | None:
        """Return a row's energy, or None if a cell is empty. Raise `BadValue` if it cannot be read."""
        amounts = []
        for column in self._columns:
            if not (cell := self._table.cell(row, column)):
                return None
            number, unit = self._quantity(row, cell)
            unit = unit or self.unit
            amount = self._number(number, in_thousands=unit == "Wh")  # no car takes 12.345 Wh, or 12,345 kWh
            amounts.append(amount * Decimal(str(conversion_factor(unit, "kWh"))))
        if not 0 <= (kwh := amounts[0] - sum(amounts[1:])) <= MAX_KWH:
            raise BadValue("records-energy-out-of-range", max=MAX_KWH)
        return float(kwh)

    def _quantity(self, row: Row, cell: str) -> tuple[str, str | None]:
        number, text = split_quantity(cell)
        if (text := text or self._table.cell(row, UNIT)) and not read_unit(text):
            raise BadValue("value-not-a-number")
        return number, read_unit(text)

    def _number(self, text: str, *, in_thousands: bool) -> Decimal:
        """Read a number. `in_thousands` settles 12,345 and 12.345, where the column does not."""
        lone, other = ",." if "," in text else ".,"
        return read_number(text, self._mark or (other if in_thousands else lone))

    def _median(self) -> float:
        """Return the median of the numbers that come without a unit."""
        values = []
        for row in self._table.rows:
            with contextlib.suppress(ValueError):
                quantities = [self._quantity(row, self._table.cell(row, column)) for column in self._columns]
                first, *others = (self._number(number, in_thousands=False) for number, _ in quantities)
                if not quantities[0][1]:
                    values.append(float(first - sum(others)))
        return statistics.median([value for value in values if value > 0] or [0])
