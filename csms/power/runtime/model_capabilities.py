"""What one charger has shown, for the others with the same vendor, model and firmware."""

from collections import defaultdict
from collections.abc import Mapping
from operator import itemgetter

from csms.db.pool import Db, Row
from csms.power.model.capabilities import FAULTS

_FAULTS = FAULTS | {"obeys": False, "takes_periods": False}
_model_of = itemgetter("vendor", "model", "firmware")  # what makes chargers alike


class ModelFindings:
    """The capabilities that chargers have shown, by model."""

    def __init__(self, rows: list[Row]) -> None:
        self._by_model: dict[tuple[str | None, ...], list[Row]] = defaultdict(list)
        for row in rows:
            self._by_model[_model_of(row)].append(row)

    def of_model(self, charger: Row) -> dict[str, bool]:
        """Return what is known of a charger's model.

        A fault outweighs a pass. Firmware with no name may differ, so there a pass is for one charger alone.
        """
        found: dict[str, bool] = {}
        for row in self._by_model.get(_model_of(charger), ()):
            if row["value"] == _FAULTS.get(row["habit"]):
                found[row["habit"]] = row["value"]
            elif charger["firmware"] or charger["charger_id"] in row["shown_by"]:
                found.setdefault(row["habit"], row["value"])
        return found


async def load_findings(db: Db) -> ModelFindings:
    """Read the findings of all models."""
    query = """select vendor, model, firmware, habit, value, array_agg(charger_id) as shown_by from model_habits
               where model is not null group by 1, 2, 3, 4, 5"""
    return ModelFindings(await db.fetch(query))


async def store_findings(db: Db, charger_id: int, reset_count: int, found: Mapping[str, bool | None]) -> None:
    """Store what a charger has shown, unless the operator has reset it meanwhile. None takes a finding back."""
    await db.execute("delete from model_habits where charger_id = $1 and habit = any($2)", charger_id, [*found])
    insert = """insert into model_habits (charger_id, habit, value, vendor, model, firmware)
                select id, habit, value, vendor, model, firmware
                from chargers, unnest($3::text[], $4::bool[]) f (habit, value)
                where (id, forgettings) = ($1, $2) and value is not null"""
    await db.execute(insert, charger_id, reset_count, [*found], [*found.values()])
