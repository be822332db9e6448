"""What a Location is found by: its EVSE ids, its words, its position and its tokens. There is no I/O here."""

import contextlib
import math
import re
import unicodedata
from urllib.parse import unquote

from csms.roaming.ocpi.objects.locations import Location, PublishToken
from csms.roaming.ocpi.objects.tokens import OcpiToken
from csms.roaming.ocpi.objects.types import GeoLocation

EARTH_RADIUS_M = 6_371_000
_MAX_CODE, _MAX_SCANNED, _MAX_WORD = 48, 2000, 40  # characters
_MAX_WORDS = 10  # of a search
_MIN_PART = 7  # of a URL. An eMI3 id has no fewer, and a shorter part would match by chance
# It must end where a part of the URL does, since the beginning of one id may be the whole of another.
_EMI3 = re.compile(r"(?<![A-Z\d])(?=([A-Z]{2}[*_-]?[A-Z\d]{3}[*_-]?E[A-Z\d*_-]+)(?:\.[A-Z]+)?(?:[/?&#;]|$))", re.ASCII)
# How people type these letters on a keyboard that lacks them.
_PLAIN = str.maketrans({"ø": "o", "æ": "ae", "œ": "oe", "ł": "l", "đ": "d"})
_SPELT_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe"})

Box = tuple[float, float, float, float]  # west, south, east, north


def code_key(evse_id: str) -> str:
    """Return an EVSE id without its separators, in upper case."""
    return re.sub(r"[^A-Z0-9]", "", evse_id.upper())[:_MAX_CODE]


def codes_in(text: str) -> set[str]:
    """Return the `code_key` of all that may be an EVSE id in a typed text or a scanned URL."""
    text = unquote(text[:_MAX_SCANNED]).upper()
    parts = [*re.split(r"[/?&=#;]", text), *_EMI3.findall(text)] if re.search(r"\.[A-Z]+[/?]|://", text) else []
    return {key for key in map(code_key, parts) if len(key) >= _MIN_PART} | {code_key(text)} - {""}


def words_in(text: str) -> list[str]:
    """Return a text's words in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN))
    bare = letters if letters.isascii() else "".join(each for each in letters if not unicodedata.combining(each))
    return [word[:_MAX_WORD] for word in re.findall(r"[^\W_]+", bare)]


def text_query(text: str) -> str:
    """Return PostgreSQL's `tsquery` for all of a text's words. Each but a single letter may be only a beginning."""
    return " & ".join(f"'{word}':*" if len(word) > 1 else f"'{word}'" for word in words_in(text)[:_MAX_WORDS])


def words_of(location: Location) -> list[str]:
    """Return the words that find a Location."""
    postal_code = location.postal_code or ""
    text = " ".join(part[:255] for part in (location.name or "", location.address, location.city, postal_code))
    words = {*words_in(text), "".join(words_in(postal_code))[:_MAX_WORD]}
    if not text.isascii():
        words.update(words_in(text.casefold().translate(_SPELT_OUT)))
    return sorted(words - {""})


def position_of(coordinates: GeoLocation) -> tuple[float, float] | None:
    """Return a latitude and a longitude, or None if they cannot be right."""
    with contextlib.suppress(ValueError):
        latitude, longitude = (float(each.replace(",", ".")) for each in (coordinates.latitude, coordinates.longitude))
        if abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude):
            return latitude, longitude
    return None


def boxes_around(latitude: float, longitude: float, meters: float) -> tuple[Box, Box]:
    """Return two boxes that together cover a circle. They differ only where it crosses the date line."""
    angle = meters / EARTH_RADIUS_M
    south, north = latitude - math.degrees(angle), latitude + math.degrees(angle)
    if south <= -90 or north >= 90:
        return (-180, south, 180, north), (-180, south, 180, north)
    width = math.degrees(math.asin(min(1, math.sin(angle) / math.cos(math.radians(latitude)))))
    west, east = longitude - width, longitude + width
    turn = 360 if west <= -180 else -360 if east >= 180 else 0
    return (west, south, east, north), (west + turn, south, east + turn, north)


def token_fields(token: OcpiToken | PublishToken) -> dict[str, str]:
    """Return those of a token's fields that a Location can name it by."""
    return {name: value.upper() for name in PublishToken.model_fields if (value := getattr(token, name))}


def allowed_tokens(location: Location) -> list[dict[str, str]]:
    """Return the `token_fields` that may see a Location. An entry that names nobody in particular allows nobody."""
    entries = map(token_fields, location.publish_allowed_to or ())
    return [each for each in entries if each.keys() & {"uid", "group_id"} or each.keys() >= {"visual_number", "issuer"}]
