"""How a peer is told of a change to a Location. There is no I/O here."""

from csms.roaming.ocpi.cpo.locations.mapping import removed
from csms.roaming.ocpi.objects.locations import Location
from csms.roaming.ocpi.sync import Document, Patch

_MAX_PATCHES = 20  # past this, one PUT is quicker


def status_patches(before: Document, after: Document) -> list[Patch]:
    """Return a PATCH for each EVSE with a new status, or none if anything else has changed too."""
    if _without_statuses(before) != _without_statuses(after):
        return []
    patches = [
        Patch([new["uid"]], {"status": new["status"], "last_updated": new["last_updated"]})
        for old, new in zip(before["evses"], after["evses"], strict=True)
        if old["status"] != new["status"]
    ]
    return patches if len(patches) <= _MAX_PATCHES else []


def withdrawn(document: Document) -> Document:
    """Return a Location that is public no more. OCPI cannot delete one."""
    location = Location.model_validate(document)
    return location.changed(publish=False, evses=[*map(removed, location.evses)]).as_json()


def _without_statuses(location: Document) -> Document:
    evses = [evse | {"status": None, "last_updated": None} for evse in location["evses"]]
    return location | {"evses": evses, "last_updated": None}
