"""A program that reads a workbook from standard input, and writes its sheets as JSON.

A few bytes of a workbook can ask for gigabytes, and the library aborts if it cannot get them.
As a process of its own, with a limit on its memory, it cannot take the server with it.
"""

import contextlib
import io
import json
import resource
import sys
from datetime import date, datetime, time, timedelta

MAX_MEMORY_BYTES, MAX_CELLS, MAX_CHARACTERS = 1 << 30, 10_000_000, 128 << 20
TOO_LARGE, UNREADABLE, LOCKED = 10, 11, 12  # exit codes


def _cell(value: object) -> str | float:
    from python_calamine import CellError

    match value:
        case bool():
            return "yes" if value else "no"
        case int() | float():
            return float(value)
        case str():
            return value.strip()
        case datetime():  # it is stored as a fraction of a day, so 18:00 may come as 17:59:59.999
            return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        case time():
            return (datetime.combine(date.min, value) + timedelta(seconds=0.5)).time().isoformat("seconds")
        case timedelta():
            minutes = round(value.total_seconds() / 60)
            return f"{minutes // 60:02}:{minutes % 60:02}"
        case CellError():
            return value.value
    return str(value)


def main() -> int:
    """Convert the workbook, and return the exit code."""
    for limit, maximum in (resource.RLIMIT_AS, MAX_MEMORY_BYTES), (resource.RLIMIT_CORE, 0):
        with contextlib.suppress(ValueError, OSError):  # a lower one is in force
            resource.setrlimit(limit, (maximum, maximum))
    import python_calamine as calamine

    sheets, cells = {}, 0
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
        for about in book.sheets_metadata:
            if about.typ == calamine.SheetTypeEnum.WorkSheet and about.visible == calamine.SheetVisibleEnum.Visible:
                sheet = book.get_sheet_by_name(about.name, load_merged_cells=False)
                last_row, last_column = sheet.end or (0, 0)
                if (cells := cells + (last_row + 1) * (last_column + 1)) > MAX_CELLS:
                    return TOO_LARGE
                rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
                sheets[about.name] = [[*map(_cell, row)] for row in rows]
    except calamine.PasswordError:
        return LOCKED
    except (calamine.CalamineError, OverflowError) as error:
        return TOO_LARGE if "limit exceeded" in str(error) else UNREADABLE
    if len(text := json.dumps(sheets)) > MAX_CHARACTERS:
        return TOO_LARGE
    sys.stdout.write(text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
