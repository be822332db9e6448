"""Reads a tariff, or a charging session to price, from a JSON file."""

import json
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from csms.common.errors import BadFile, BadValue
from csms.common.messages import Message
from csms.common.validation_messages import as_invalid
from csms.common.values import Instant, load_object
from csms.operations.fields import Zone
from csms.operations.upload import Upload
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.usage import KWH, SECOND, Activity, ChargingPeriod, Usage, micros

_Model = TypeVar("_Model", bound=BaseModel)

MAX_TARIFF_BYTES = 16 * 1024  # every bill to a peer carries its tariff
_MAX_SECONDS = 3 * 366 * 86_400
_Size = Annotated[Decimal, Field(ge=0, le=10**9, decimal_places=20)]


class _PeriodInFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    type: Activity
    duration_s: _Size
    kwh: _Size = Decimal(0)
    power_kw: _Size | None = None
    current_a: _Size | None = None

    def as_period(self) -> ChargingPeriod:
        average_kw = self.kwh * 3600 / self.duration_s if self.duration_s else 0
        kw = float(average_kw if self.power_kw is None else self.power_kw)
        amps = kw * 1000 / 230 if self.current_a is None else float(self.current_a)
        return ChargingPeriod(self.type, int(self.duration_s * SECOND), Fraction(self.kwh) * KWH, kw, amps)


class _SessionInFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    time_zone: Zone
    start: Instant
    periods: list[_PeriodInFile] = Field(min_length=1, max_length=100_000)
    priority: str | None = None

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if sum(period.duration_s for period in self.periods) > _MAX_SECONDS:
            raise BadValue("session-file-too-long")
        return self


def read_tariff(file: Upload) -> Tariff:
    """Return the OCPI tariff in a file, or raise `BadFile`."""
    tariff = _read(file, Tariff)
    if len(json.dumps(tariff.as_json())) > MAX_TARIFF_BYTES:
        raise BadFile("tariff-file-too-large", file=file.name, kib=MAX_TARIFF_BYTES >> 10)
    return tariff


def read_usage(file: Upload) -> Usage:
    """Return the usage that a file describes for `csms tariff price`, or raise `BadFile`."""
    session = _read(file, _SessionInFile)
    periods = [period.as_period() for period in session.periods]
    return Usage(micros(session.start), ZoneInfo(session.time_zone), periods, session.priority)


def first_fault(error: ValueError) -> Message:
    """Return what is wrong with a JSON file, after the name of the field if it is in one."""
    if not isinstance(error, ValidationError):
        return Message.of(error)
    fault = as_invalid(error)
    return Message("error-in", place=fault.field, reason=fault) if fault.field else fault.message


def _read(file: Upload, model: type[_Model]) -> _Model:
    try:
        return model.model_validate_json(json.dumps(load_object(file.text().encode())))
    except ValidationError as error:
        raise BadFile("error-in", place=file.name, reason=first_fault(error)) from None
    except ValueError as error:
        raise BadFile("tariff-file-not-json", file=file.name, reason=error) from None
