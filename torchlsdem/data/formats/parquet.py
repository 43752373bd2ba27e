"""Apache Parquet tables."""

import io

import pandas as pd

from torchlsdem.data.files import check_size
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
            check_size(8 * table.metadata.num_rows * table.metadata.num_columns, file.name, file.options)
            return table.read().to_pandas(integer_object_nulls=True)
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"{file.name} is a damaged Parquet file ({error}). Export it again.") from None
