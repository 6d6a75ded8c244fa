"""Every format that is read and written."""

from invgft_service.formats._json import JSON
from invgft_service.formats._mat import MAT
from invgft_service.formats._numpy import NPY, NPZ
from invgft_service.formats._parquet import PARQUET
from invgft_service.formats._text import CSV, TSV, TXT
from invgft_service.formats._xlsx import XLSX

# The last one that recognizes a file reads it. Text has no signature, and so comes first.
FORMATS = {each.name: each for each in (CSV, TSV, TXT, JSON, NPY, NPZ, MAT, PARQUET, XLSX)}

MEDIA_TYPES = {name: each.media_type for name, each in FORMATS.items()}
TABLE_FORMATS = tuple(name for name, each in FORMATS.items() if each.is_table)
