"""What the lines of a bill are called, on pages and in printed documents."""

from csms.languages.language import translatable

LINE_NAMES = {
    "ENERGY": translatable("Energy"),
    "FLAT": translatable("Start fee"),
    "TIME": translatable("Charging time"),
    "PARKING_TIME": translatable("Idle time"),
    "PRIORITY": translatable("Priority"),
    "MIN_PRICE": translatable("Raised to the minimum price"),
    "MAX_PRICE": translatable("Lowered to the maximum price"),
    "ROAMING": translatable("Charging at another provider"),
}
