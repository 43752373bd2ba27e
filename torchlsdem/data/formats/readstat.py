"""The files of SPSS, Stata and SAS, through the ReadStat library."""

import io

from torchlsdem.data.files import check_size
from torchlsdem.data.formats.format import File, Labelled
from torchlsdem.errors import InputError


def read_with(reader: str, kind: str, file: File) -> Labelled:
    """`reader` is a function of pyreadstat. Values that the file declares missing come back empty."""
    import pyreadstat

    read, encoding = getattr(pyreadstat, reader), file.options.encoding
    options = {"encoding": encoding} if encoding and reader != "read_por" else {}
    try:
        _, about = read(io.BytesIO(file.content), metadataonly=True, **options)
        check_size(8 * (about.number_rows or 0) * about.number_columns, file.name, file.options)
        frame, about = read(io.BytesIO(file.content), **options)
    except InputError:
        raise
    except Exception as error:  # Damage comes up as the library's own errors, and as many of Python's.
        raise InputError(
            f"{file.name} is {kind} file that cannot be read ({error}). Save it again, or export it as "
            "CSV. If "
            "its text is in an old code page, set `encoding`."
        ) from None
    titles = {name: title for name, title in about.column_names_to_labels.items() if title}
    return Labelled(frame, about.variable_value_labels, titles)
