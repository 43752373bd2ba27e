"""A workbook that is a zip archive (xlsx, xlsb or ods), made safe to give to the library."""

import html
import io
import re
import zipfile
from collections.abc import Callable, Collection

from torchlsdem.data.files import Room
from torchlsdem.data.formats.sheets.extent import check_extents
from torchlsdem.data.formats.sheets.ods import ods_extents
from torchlsdem.data.formats.sheets.xlsb import xlsb_extent
from torchlsdem.data.formats.sheets.xlsx import Compact, measured, shared_text
from torchlsdem.data.names import listing
from torchlsdem.errors import warn

_FAILED = re.compile(rb'<c r="([A-Z]+\d+)"[^<>]* t="e"')
_ATTRIBUTE = re.compile(rb"""([\w.-]+)\s*=\s*(["'])(.*?)\2""", re.DOTALL)
# The library sets aside room for as many strings as this says, and needs it for nothing else.
_DECLARED = re.compile(rb"""uniqueCount\s*=\s*["']\+?(\d{1,20})["']""")


class Archive:
    def __init__(self, content: bytes, room: Room) -> None:
        self._content, self._room = content, room
        self._zip = zipfile.ZipFile(io.BytesIO(content))
        room.check(sum(member.file_size for member in self._zip.infolist()))
        self._replaced: dict[str, bytes] = {}
        self.compacts: dict[str, Compact] = {}  # by title

    def prepared(self, is_read: Callable[[str], bool]) -> bytes:
        """The archive, with its stretched sheets drawn together. `is_read` is asked of each title."""
        names, room = self._zip.namelist(), self._room
        # The library lays out all of an ods file's sheets, whichever is asked for.
        extents = ods_extents(self._read("content.xml")) if "content.xml" in names else []
        lengths, failed = self._string_lengths(names), []
        for title, name in self._sheets(names):
            if not is_read(title):
                continue
            sheet = self._read(name)
            # The library gives a failed formula as an empty cell, so only the XML shows it.
            failed += [cell.decode() for cell in _FAILED.findall(sheet)] if b't="e"' in sheet else []
            extent, compact = measured(title, sheet)
            extent.text = shared_text(sheet, lengths, room.plausible)
            extents.append(extent)
            if compact:
                self.compacts[title], self._replaced[name] = compact, compact.xml
        binary = [name for name in names if re.search(r"sheets/[^/]+\.bin$", name) and "Index" not in name]
        extents += [xlsb_extent(name.rpartition("/")[2][:-4], self._read(name)) for name in binary]
        check_extents(extents, room)
        if failed:
            warn(f"{room.name}: cells with an error such as #DIV/0! were read as empty: {listing(failed)}.")
        if not self._replaced:
            return self._content
        with zipfile.ZipFile(rebuilt := io.BytesIO(), "w") as archive:
            for name in dict.fromkeys(names):
                archive.writestr(name, self._replaced.get(name) or self._read(name))
        return rebuilt.getvalue()

    def _read(self, name: str) -> bytes:
        with self._zip.open(name) as member:  # No more than it declares, which is what was checked.
            return member.read(self._zip.getinfo(name).file_size + 1)

    def _string_lengths(self, names: Collection[str]) -> list[int]:
        for name in [name for name in names if name.lower().endswith("sharedstrings.xml")]:
            strings = self._read(name)
            if (declared := _DECLARED.search(strings)) and int(declared[1]) > len(strings):
                self._replaced[name] = strings.replace(declared[0], b"", 1)
            return [len(string) for string in re.split(rb"<(?:\w+:)?si(?=[\s/>])", strings)[1:]]
        return []

    def _sheets(self, names: Collection[str]) -> list[tuple[str, str]]:
        """Each XML sheet's title and member."""
        paths = {"/" + name.lower().replace("\\", "/"): name for name in names}

        def elements(ending: str, tag: bytes) -> list[dict[bytes, str]]:
            xml = b"".join(self._read(name) for path, name in paths.items() if path.endswith(ending))
            found = re.findall(rb"""<(?:\w+:)?%s\s((?:"[^"]*"|'[^']*'|[^"'>])*+)""" % tag, xml)
            return [
                {
                    key: html.unescape(text.decode(errors="replace"))
                    for key, _, text in _ATTRIBUTE.findall(each)
                }
                for each in found
            ]

        links = {
            each.get(b"Id"): each.get(b"Target", "")
            for each in elements("/workbook.xml.rels", b"Relationship")
        }
        sheets = []
        for sheet in elements("/workbook.xml", b"sheet"):
            target = "/" + links.get(sheet.get(b"id"), "").lower().lstrip("./")
            sheets += [
                (sheet.get(b"name", ""), name) for path, name in paths.items() if path.endswith(target)
            ]
        return sheets
