"""Files on disk, with no knowledge of what they mean."""
