"""Borders, zones and overlays."""

from laspated_cvx._space.borders import bounding_box, convex_hull
from laspated_cvx._space.zones import Zones, geometry_of

__all__ = ["Zones", "bounding_box", "convex_hull", "geometry_of"]
