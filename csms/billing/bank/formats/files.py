"""From a file's bytes to its statements. The content says which format it has, never the name."""

import io
import zipfile
import zlib
from collections.abc import Iterator

from csms.billing.bank.formats.camt import read_camt
from csms.billing.bank.formats.model import MAX_TRANSACTIONS, BankStatement, one_line
from csms.common.errors import BadFile, BadValue
from csms.common.messages import Message
from csms.common.text import MAX_FILE_BYTES

MAX_ZIP_MEMBERS, MAX_UNZIPPED_BYTES = 2000, 4 * MAX_FILE_BYTES
_BESIDE_STATEMENTS = (".pdf", ".ds_store", "thumbs.db")


def read_statements(name: str, content: bytes) -> list[BankStatement]:
    """Return the statements in a file, or in all the files of a zip. Raises BadFile."""
    statements: list[BankStatement] = []
    place, count = name, 0
    try:
        for member, data in _unzipped(content) if content.startswith(b"PK") else [("", content)]:
            place = f"{name}, {one_line(member, 100)}" if member else name
            for statement in _read_file(data):
                count += sum(len(entry.transactions) for entry in statement.entries)
                _append(statements, statement)
            if count > MAX_TRANSACTIONS:
                raise BadValue("bank-file-too-large")
            place = name
        if not statements:
            raise BadValue("bank-not-a-statement")
    except BadValue as error:
        raise BadFile("error-in", place=place, reason=Message.of(error)) from None
    return statements


def _read_file(content: bytes) -> list[BankStatement]:
    if content.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
        found = read_camt(content.lstrip())
    else:
        from csms.billing.bank.formats.swift import read_mt940  # most servers never need its libraries

        found = read_mt940(content)
    if not found:
        raise BadValue("bank-not-a-statement")
    return found


def _append(statements: list[BankStatement], new: BankStatement) -> None:
    """Add a statement, as part of the last if it is its next page. Equal entries on two pages are two payments."""
    last = statements[-1] if statements else None
    is_same_account = last and (last.format, last.account) == (new.format, new.account)
    if last and is_same_account and new.opening == last.closing != last.opening and new.may_follow:
        statements[-1] = last._replace(closing=new.closing, entries=last.entries + new.entries)
    else:
        statements.append(new)


def _unzipped(content: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield a zip's files in the order of their names. No more is unpacked than each says that it holds."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = sorted(archive.infolist(), key=lambda member: member.filename)
            sizes = [0, *(member.file_size for member in members)]
            if len(members) > MAX_ZIP_MEMBERS or sum(sizes) > MAX_UNZIPPED_BYTES or max(sizes) > MAX_FILE_BYTES:
                raise BadValue("bank-file-too-large")
            for member in members:
                name = member.filename.lower()
                if member.is_dir() or name.startswith("__macosx/") or name.endswith(_BESIDE_STATEMENTS):
                    continue
                # The other methods unpack without a limit.
                if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise BadValue("bank-zip-unreadable")
                with archive.open(member) as file:
                    yield member.filename, file.read(member.file_size + 1)
    except BadValue:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError):
        raise BadValue("bank-zip-unreadable") from None
