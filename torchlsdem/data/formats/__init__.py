"""The kinds of file that `read` opens. `format.py` has the base class, and each format a file and a line."""

import torchlsdem.data.formats.parquet
import torchlsdem.data.formats.workbook
