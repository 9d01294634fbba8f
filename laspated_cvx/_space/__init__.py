"""Borders, zones and overlays."""

from laspated_cvx._space.borders import bounding_box, convex_hull
from laspated_cvx._space.zones import Zones, ends_of, geometry_of, is_paired

__all__ = ["Zones", "bounding_box", "convex_hull", "ends_of", "geometry_of", "is_paired"]
