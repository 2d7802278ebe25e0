"""Sphinx's settings. Neither building the site nor reading it needs a network."""

import ast
import dataclasses
import inspect
import re
import textwrap
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import jaxpp

project = "jaxpp"
release = jaxpp.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their outputs, which redraw.py renews.

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # `signature_as_written` puts them back.
napoleon_use_ivar = True
default_role = "code"
add_module_names = False
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "jaxpp"
html_show_copyright = False
html_static_path = ["style"]
html_css_files = ["jaxpp.css"]
html_math_renderer = "mathml"


def inline_math(translator: HTML5Translator, node: nodes.math) -> None:
    """Browsers draw MathML by themselves, while Sphinx's default fetches a script to draw equations."""
    translator.body.append(tex2mathml(node.astext(), as_block=False))
    raise nodes.SkipNode


def displayed_math(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(tex2mathml(node.astext().strip(), as_block=True))
    raise nodes.SkipNode


def signature_as_written(
    _app: Sphinx, what: str, _name: str, documented: Any, _options: object, signature: str | None, _returns: str | None
) -> tuple[str, str | None] | None:
    """Show types under their names in the source. Evaluated, an alias such as `Times` would fill a paragraph."""
    if what not in ("function", "method", "class") or (signature in (None, "", "()") and what == "class"):
        return None
    if dataclasses.is_dataclass(documented) and documented.__dataclass_params__.init:
        return _plain(_with_field_types(documented)), None
    function = _source_of(documented.__init__ if what == "class" else documented)
    function.args.args = [each for each in function.args.args if each.arg not in ("self", "cls")]
    returns = None if what == "class" else ast.unparse(function.returns).replace("'", "")
    for argument in function.args.args + function.args.kwonlyargs:
        if isinstance(argument.annotation, ast.Constant):  # a type in quotes
            argument.annotation = ast.Name(argument.annotation.value)
    return _plain(f"({ast.unparse(function.args)})"), returns and _plain(returns)


def _plain(signature: str) -> str:
    """Drop what only marks a type's name as imported: a leading underscore, or a module of jaxpp."""
    return re.sub(r"\b(_|binning\.)(?=[A-Z])", "", signature)


def _with_field_types(kind: Any) -> str:
    classes = [_source_of(each) for each in reversed(kind.__mro__) if "__dataclass_fields__" in vars(each)]
    fields = [line for each in classes for line in each.body if isinstance(line, ast.AnnAssign)]
    for field in (each for each in fields if isinstance(each.value, ast.Name)):  # The default is a named constant.
        field.value = ast.Constant(getattr(kind, field.target.id))
    return "(" + ", ".join(ast.unparse(field).replace("_: KW_ONLY", "*") for field in fields) + ")"


def _source_of(definition: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(definition))).body[0]


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (inline_math, None), (displayed_math, None))
    app.connect("autodoc-process-signature", signature_as_written)
