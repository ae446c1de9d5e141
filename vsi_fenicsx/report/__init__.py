"""Results as text, LaTeX, plots and HTML."""

from importlib import import_module

from vsi_fenicsx.model.result import Result

_RENDERERS = {
    "text": ("text", "result_text"),
    "latex": ("latex", "result_latex"),
    "html": ("page", "summary_html"),
}


def render(result: Result, language: str) -> str:
    """A result as "text", "latex" or "html". Only the last pays for importing Matplotlib."""
    module, function = _RENDERERS[language]
    return getattr(import_module(f"{__name__}.{module}"), function)(result)
