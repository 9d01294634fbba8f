"""All pictures. Only `fits`, `cells` and `words` can be imported without Matplotlib."""

from typing import Literal

Scale = Literal["auto", "linear", "log"]
