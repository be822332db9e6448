"""Numbers, money, dates and times, as one locale writes them. Babel has the rules."""

import functools
from datetime import date, datetime, time, timedelta
from decimal import Decimal

from babel import Locale, dates, numbers, units

# A month's statements write the same days and times again and again.
_format_date = functools.lru_cache(maxsize=2048)(dates.format_date)
_format_time = functools.lru_cache(maxsize=2048)(dates.format_time)


class Formats:
    """Writes values for one locale. A time is written in the zone that it has."""

    def __init__(self, locale: Locale) -> None:
        self.locale = locale
        self._symbols = str.maketrans({",": numbers.get_group_symbol(locale), ".": numbers.get_decimal_symbol(locale)})

    def number(self, value: float | Decimal, max_places: int = 1, min_places: int = 0, *, grouped: bool = True) -> str:
        """Write a number, rounded to `max_places` decimals. Zeros at the end are kept only up to `min_places`."""
        decimals = ("0" * min_places).ljust(max_places, "#")
        pattern = f"#,##0.{decimals}" if decimals else "#,##0"
        rounded = Decimal(f"{value:.{max_places}f}") + 0  # the sum turns -0 into 0
        return numbers.format_decimal(rounded, pattern, self.locale, group_separator=grouped)

    def exact(self, value: Decimal, *, grouped: bool = True) -> str:
        """Write a number with just the decimals that it has."""
        # Much quicker than a pattern, and a month's statements have a million numbers.
        return format(value + 0, ",f" if grouped else "f").translate(self._symbols)

    def kwh(self, energy_wh: float | Decimal, places: int = 2) -> str:
        """Write watt-hours as kilowatt-hours, without the unit."""
        return self.number(energy_wh / 1000, places, places)

    def money(self, amount: Decimal, currency: str) -> str:
        """Write an amount or a price with just the decimals that it has, so that showing it never rounds it."""
        decimals = f".{'0' * places}" if (places := _places(amount)) else ""
        pattern = self.locale.currency_formats["standard"].pattern.replace(".00", decimals)
        return numbers.format_currency(amount + 0, currency, pattern, self.locale, currency_digits=False)

    def percent(self, percent: float | Decimal, max_places: int = 2) -> str:
        """Write a number of percent with its sign."""
        pattern = self.locale.percent_formats[None].pattern.replace("0", f"0.{'#' * max_places}".rstrip("."))
        return numbers.format_percent(Decimal(str(percent)) / 100, pattern, self.locale)

    def day(self, day: date, *, year: bool = True) -> str:
        """Write a day, such as `3 Feb 2026`."""
        return self._skeleton("yMMMd" if year else "MMMd", date(day.year, day.month, day.day))

    def weekday(self, day: date, *, short: bool = False) -> str:
        """Write the name of a day of the week."""
        return dates.format_date(day, "EEE" if short else "EEEE", self.locale)

    def month(self, month: date | str) -> str:
        """Write a month, which may be given as `2026-11`, such as `November 2026`."""
        return self._skeleton("yMMMM", date.fromisoformat(f"{str(month)[:7]}-01"))

    def time(self, at: datetime | time, *, seconds: bool = False) -> str:
        """Write a time of day, such as `14:05`."""
        return _format_time(
            time(at.hour, at.minute, at.second if seconds else 0), "medium" if seconds else "short", None, self.locale
        )

    def moment(self, at: datetime) -> str:
        """Write a day and a time, such as `3 Feb 2026 14:05`."""
        return f"{self.day(at)} {self.time(at)}"

    def duration(self, length: timedelta) -> str:
        """Write a duration in hours and whole minutes."""
        hours, minutes = divmod(max(0, int(length.total_seconds())) // 60, 60)
        parts = {unit: n for unit, n in {"hour": hours, "minute": minutes}.items() if n} or {"minute": 0}
        return " ".join(
            units.format_unit(n, f"duration-{unit}", "short", locale=self.locale) for unit, n in parts.items()
        )

    def _skeleton(self, skeleton: str, day: date) -> str:
        return _format_date(day, self.locale.datetime_skeletons[skeleton], self.locale)


def _places(value: Decimal) -> int:
    return max(0, -int(value.as_tuple().exponent))
