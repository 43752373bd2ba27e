"""Where the data that are not part of the project lie. docs/contributing.md lists what the folder holds."""

import os
from pathlib import Path

OUTSIDE = Path(os.environ.get("TORCHLSDEM_OUTSIDE_DATA") or Path(__file__).resolve().parents[3] / "shared")
