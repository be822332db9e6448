"""Our sites as Locations.

`stored` reads sites and EVSEs, `mapping` turns them into OCPI's objects, and `publisher` keeps peers up to date
with the help of `changes`. The other modules use `places`. The `Authorizer` decides who is let in at a site.
"""

from csms.roaming.ocpi.cpo.locations.places import OwnEvse, Place, evse_at, place_of

__all__ = ["OwnEvse", "Place", "evse_at", "place_of"]
