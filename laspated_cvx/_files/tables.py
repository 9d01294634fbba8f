"""Reading tables."""

import pandas as pd

from laspated_cvx._files.paths import PathLike, existing_path, reading


def read_table(path: PathLike) -> pd.DataFrame:
    """Read a whole text, Excel or Parquet table, with numbers as numbers."""
    local = existing_path(path)
    with reading(local, "a table"):
        if local.is_dir() or local.suffix == ".parquet":
            return pd.read_parquet(local)
        return pd.read_csv(local)
