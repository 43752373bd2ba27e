"""Apache Parquet tables."""

import io
from typing import Any

import pandas as pd

from torchlsdem.data.files import CELL, Room
from torchlsdem.data.formats.format import File, Format
from torchlsdem.errors import InputError


class Parquet(Format):
    def recognizes(self, content: bytes) -> bool:
        return content.startswith(b"PAR1")

    def read(self, file: File) -> pd.DataFrame:
        import pyarrow
        import pyarrow.parquet

        try:
            table = pyarrow.parquet.ParquetFile(io.BytesIO(file.content))
            _check_size(table, file.room)
            return table.read().to_pandas(integer_object_nulls=True)
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"{file.name} is a damaged Parquet file ({error}). Export it again.") from None


def _check_size(table: Any, room: Room) -> None:
    """The footer counts the rows in three places, any of which may be what the library goes by."""
    import pyarrow

    about = table.metadata
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    rows = max(about.num_rows, sum(abs(group.num_rows) for group in groups))
    columns = [[group.column(k) for group in groups] for k in range(about.num_columns)]
    room.check(CELL * rows * len(columns))
    chunks = [chunk for column in columns for chunk in column]
    room.check_growth(CELL * sum(abs(chunk.num_values) for chunk in chunks))  # A cell may hold a list.
    room.check_growth(sum(abs(chunk.total_uncompressed_size) for chunk in chunks))
    # Text is stored once however often it stands, so only decoding shows its size. No string is longer than
    # its chunk, which says how many can be decoded at a time.
    categories = {field.name for field in table.schema_arrow if pyarrow.types.is_dictionary(field.type)}
    size = 0
    for column in filter(None, columns):
        path, longest = column[0].path_in_schema, max(1, *(chunk.total_uncompressed_size for chunk in column))
        is_text = column[0].physical_type.endswith("BYTE_ARRAY") and path not in categories
        if is_text and longest * sum(chunk.num_values for chunk in column) > room.plausible:
            for batch in table.iter_batches(
                int(room.plausible // longest), columns=[path], use_threads=False
            ):
                room.check_growth(size := size + batch.get_total_buffer_size())
