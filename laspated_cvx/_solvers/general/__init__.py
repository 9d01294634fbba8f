"""Methods for any flat form."""
