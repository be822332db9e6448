"""The types of alert."""

from enum import StrEnum


class AlertType(StrEnum):
    """What an alert is about. The values are stored, and shown by the API."""

    OVERLOAD = "overload"
    BUILDING_OVERLOAD = "building-overload"
    DISOBEYS = "charger-disobeys"
    REFUSES = "charger-refuses"
    STRANDED = "current-stranded"
    STALE_METER = "stale-meter"
    REVERSED_METER = "reversed-meter"
    CAP_INPUT_FAILS = "cap-input-fails"
    GROUND_FAULT = "ground-fault"
    CAR_ASLEEP = "car-asleep"
    EMERGENCY_SHORT = "emergency-short"
    EMERGENCY_NOT_CHARGING = "emergency-not-charging"
    BAY_UNAVAILABLE = "bay-unavailable"
    NO_OFFLINE_AUTHORIZATION = "no-offline-authorization"
    GRANT_EXPIRES = "grant-expires"
    OFFLINE = "charger-offline"
    FAULTED = "charger-faulted"
    WEBHOOK_FAILS = "webhook-fails"
    EMAIL_FAILS = "email-fails"
    CDR_WAITS = "cdr-not-delivered"
    DISPUTED = "invoice-disputed"
    ZONE_IN_DOUBT = "time-zone-in-doubt"
    DETAILS_MISSING = "invoice-details-missing"
    PDF_FAILS = "invoice-pdf-fails"
    VAT_UNKNOWN = "vat-unknown"
    DEBIT = "direct-debit"
    PRICES_MISSING = "prices-missing"
    SIGNATURES = "signed-readings"
    CARD_PAYMENT = "card-payment"
    REFUSED_AT_PEER = "refused-token-at-peer"


AlertKey = tuple[AlertType, str]  # with its subject, such as a charger's id. At most one alert is open for each.
