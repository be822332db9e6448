"""Peers' Locations. `sync` keeps them, `index` notes what each is found by, and `finding` looks them up."""

from csms.roaming.ocpi.emsp.locations.finding import PartnerEvse, PartnerLocation, find_evse, nearby, search_locations

__all__ = ["PartnerEvse", "PartnerLocation", "find_evse", "nearby", "search_locations"]
