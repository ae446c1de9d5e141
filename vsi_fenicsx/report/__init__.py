"""Results as text, LaTeX, plots and HTML."""

from importlib import import_module
from typing import Any

_RENDERERS = {
    "text": ("text", "result_text"),
    "latex": ("latex", "result_latex"),
    "html": ("page", "summary_html"),
    "comparison": ("text", "comparison_text"),
}


def render(result: Any, language: str) -> str:
    """A result as "text", "latex" or "html", or a "comparison". Only HTML imports Matplotlib."""
    module, function = _RENDERERS[language]
    return getattr(import_module(f"{__name__}.{module}"), function)(result)
