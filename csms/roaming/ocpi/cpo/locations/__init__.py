"""Our sites as Locations.

`stored` reads sites and EVSEs, `mapping` turns them into OCPI's objects, and `publishing` keeps peers up to date.
The other modules use `places`. Whether a guest is let in at a site is decided by the `Authorizer`.
"""

from csms.roaming.ocpi.cpo.locations.places import OwnEvse, Place, evse_at, place_of

__all__ = ["OwnEvse", "Place", "evse_at", "place_of"]
