"""All pictures. Only `fits` and `cells` can be imported without Matplotlib."""

from typing import Literal

Scale = Literal["auto", "linear", "log"]
