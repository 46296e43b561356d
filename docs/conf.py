"""Settings of the site that `make docs` builds with Sphinx."""

from docutils.nodes import Node
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from fastr_spark import FaStR, __version__

project, release = "fastr_spark", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes = False  # People copy quoted values.
default_role = "literal"  # Docstrings mark code with single backticks.
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]


class Params(SphinxDirective):
    """Lists the Params, which are no functions and so have no place in autodoc's output."""

    def run(self) -> list[Node]:
        entries = (
            f".. py:attribute:: FaStR.{name}\n   :no-contents-entry:\n\n"
            f"   {getattr(FaStR, name).__doc__}\n"
            for name in FaStR._DECLARED
        )
        return self.parse_text_to_nodes("\n".join(entries))


def setup(app: Sphinx) -> None:
    app.add_directive("params", Params)
