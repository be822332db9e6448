"""A file that comes with an operation."""

import codecs

from pydantic import Base64Bytes, Field, field_serializer, field_validator

from csms.errors import BadFile
from csms.operations.declare import Input
from csms.operations.fields import Text
from csms.text import MOST_FILE_BYTES

_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Upload(Input):
    name: Text = Field(description="The file's name, for messages.")
    content: Base64Bytes = Field(description="The file's bytes, in base64.")

    @field_validator("content")
    @classmethod
    def _within_limit(cls, content: bytes) -> bytes:
        if len(content) > MOST_FILE_BYTES:
            raise ValueError(f"is over {MOST_FILE_BYTES >> 20} MiB")
        return content

    @field_serializer("content")
    def _size_only(self, content: bytes) -> str:
        """Keeps passwords and names out of the audit log."""
        return f"{len(content)} bytes"

    def text(self) -> str:
        """UTF-8, or UTF-16 with its mark; failing those, what Windows saves in Western Europe."""
        if self.content.startswith(_WORKBOOK_SIGNATURES):
            raise BadFile(f"{self.name} is a workbook or an archive; save it as CSV")
        marked = [encoding for mark, encoding in _MARKS.items() if self.content.startswith(mark)]
        for encoding in marked or ["utf-8", "cp1252"]:
            try:
                text = self.content.decode(encoding)
            except UnicodeDecodeError:
                continue
            if "\0" not in text:
                return text
        raise BadFile(f"{self.name} is not text in a known encoding; save it as UTF-8")
