"""Reading a record's energy as kWh, from one column or from a meter's two readings."""

import contextlib
import statistics
from collections.abc import Sequence
from decimal import Decimal

from csms.common.errors import BadFile
from csms.tabular.columns import Column
from csms.tabular.numbers import decimal_mark_of, read_number
from csms.tabular.table import Row, Table
from csms.tabular.units import factor, split_quantity, unit_in_heading, unit_named

MAX_KWH = 2000  # in one charging session

UNIT_COLUMN = Column("unit", guesses=("energyunit|einheit|enhet",))

# With no unit given, the middle record tells: kWh up to the first, Wh from the second.
_SURELY_KWH, _SURELY_WH = 200, 1000


class Energies:
    """The unit and the decimal mark are judged from all rows. With two columns, it is the first less the second."""

    def __init__(self, table: Table, columns: Sequence[Column], given_unit: str | None) -> None:
        self._table, self._columns = table, columns
        self.heading = " less ".join(table.heading(column.name) for column in columns)
        cells = (table.cell(row, column) for row in table.rows for column in columns)
        self._mark = decimal_mark_of(split_quantity(cell)[0] for cell in cells)
        headed = unit_in_heading(table.heading(columns[0].name))
        usual, where = self._usual(), f"{table.name}, column {self.heading}"
        self.unit = unit_named(given_unit or "") or headed or ("kWh" if usual <= _SURELY_KWH else "Wh")
        if given_unit:
            return
        if headed not in (None, "Wh", "kWh", "MWh"):
            raise BadFile(f"{where}: {headed} is no unit of energy; if the heading is wrong, give --energy-unit")
        if usual >= _SURELY_WH if headed == "kWh" else not headed and _SURELY_KWH < usual < _SURELY_WH:
            raise BadFile(
                f"{where}: a usual value is {usual:g}, which could be kWh or Wh; say which with --energy-unit"
            )

    def kwh(self, row: Row) -> float | None:
        """None for a gap. Raises ValueError."""
        amounts = []
        for column in self._columns:
            if not (cell := self._table.cell(row, column)):
                return None
            number, unit = self._quantity(row, cell)
            unit = unit or self.unit
            # No car takes 12.345 Wh, or 12,345 kWh.
            amount = self._number(number, in_thousands=unit == "Wh")
            amounts.append(amount * Decimal(str(factor(unit, "kWh"))))
        if not 0 <= (kwh := amounts[0] - sum(amounts[1:])) <= MAX_KWH:
            raise ValueError(f"is not between 0 and {MAX_KWH:,} kWh")
        return float(kwh)

    def _quantity(self, row: Row, cell: str) -> tuple[str, str | None]:
        number, text = split_quantity(cell)
        if (text := text or self._table.cell(row, UNIT_COLUMN)) and not unit_named(text):
            raise ValueError("is not a number")
        return number, unit_named(text)

    def _number(self, text: str, *, in_thousands: bool) -> Decimal:
        """`in_thousands` settles 12,345 and 12.345, where the column does not."""
        lone, other = ",." if "," in text else ".,"
        return read_number(text, self._mark or (other if in_thousands else lone))

    def _usual(self) -> float:
        """The median of the numbers that come without a unit."""
        values = []
        for row in self._table.rows:
            with contextlib.suppress(ValueError):
                quantities = [self._quantity(row, self._table.cell(row, column)) for column in self._columns]
                first, *others = (self._number(number, in_thousands=False) for number, _ in quantities)
                if not quantities[0][1]:
                    values.append(float(first - sum(others)))
        return statistics.median([value for value in values if value > 0] or [0])
