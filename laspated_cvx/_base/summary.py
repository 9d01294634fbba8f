"""One short summary of an object, shown as text or as HTML."""

from html import escape


class Summarised:
    """Gives ``repr`` and a notebook table to a class that defines ``_summary``."""

    def _summary(self) -> tuple[str, dict[str, str]]:
        """Return a title and the rows under it, all as plain text."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max(map(len, rows), default=0)
        indent = "\n" + " " * (width + 4)
        lines = [f"  {key:<{width}}  " + text.replace("\n", indent) for key, text in rows.items()]
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        left = 'style="text-align:left;vertical-align:top;white-space:pre-wrap"'
        body = "".join(
            f"<tr><th {left}>{as_html(key)}</th><td {left}>{as_html(text)}</td></tr>"
            for key, text in rows.items()
        )
        # The classes keep MathJax from reading a label between two dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<strong>{as_html(title)}</strong><table>{body}</table></div>"
        )


def as_html(text: str) -> str:
    """Escape text for a notebook, where a pair of dollar signs in one element starts a formula."""
    return escape(text).replace("$", "<span>$</span>")
