"""An SDF file's XML, read as loosely as Gazebo reads it, and within fixed limits."""

import re
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.sax import ContentHandler, SAXParseException

from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from dacbf_gym.files.document import MAX_DEPTH
from dacbf_gym.files.errors import InputError

MAX_ELEMENTS = 2_000_000
_PLACEHOLDER = "__default__"
"""What Gazebo writes, when it saves, for a text that has never been set."""

# Each form that has no end runs to the end of the text, so that nothing is searched twice.
_LOOSE = re.compile(
    r"(?P<kept><!\[CDATA\[.*?(?:\]\]>|\Z))"
    r"|(?P<dropped><!--.*?-->|<\?.*?\?>)"
    r"|(?P<unended><(?:!--|\?).*)"
    r"|&(?!(?:amp|lt|gt|quot|apos|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});)",
    re.DOTALL,
)


def _strict(found: re.Match[str]) -> str:
    """Gazebo's parser takes any text in a comment, a declaration after one, and a bare ampersand.
    The lines are kept, for the messages."""
    if found["dropped"]:
        return "\n" * found[0].count("\n")
    return "&amp;" if found[0] == "&" else found[0]


def _is_placeholder(element: Element) -> bool:
    if element.tag == "plugin":
        return element.get("filename") == _PLACEHOLDER
    text = element.findtext("uri") if element.tag in ("include", "mesh") else element.text
    return (text or "").strip() == _PLACEHOLDER and element.tag != "uri"


class _Tree(ContentHandler):
    """Builds the elements. To Gazebo a prefix is just part of a name, and needs no declaration."""

    def __init__(self) -> None:
        super().__init__()
        self.builder, self.count = TreeBuilder(), 0
        self.opened: list[Element] = []
        self.spaces = {"xacro": "xacro", "xi": "XInclude"}  # by prefix

    def startElement(self, name: str, attrs: Any) -> None:
        values = {k: v for k, v in attrs.items() if v != _PLACEHOLDER or k in ("name", "filename")}
        self.spaces |= {k[6:]: v for k, v in values.items() if k.startswith("xmlns:")}
        prefix, colon, tag = name.partition(":")
        space = self.spaces.get(prefix, "") if colon else ""
        if "xacro" in space:
            raise InputError(f"<xacro:{tag}> is a template; run xacro on the file first")
        if "XInclude" in space:
            raise InputError(f"the XInclude of {values.get('href')!r} is not in this file")
        self.opened.append(self.builder.start(name, values))
        self.count += 1
        if len(self.opened) > MAX_DEPTH:
            raise InputError(f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self.count > MAX_ELEMENTS:
            raise InputError(f"more than the limit of {MAX_ELEMENTS:,} XML elements")

    def characters(self, content: str) -> None:
        self.builder.data(content)

    def endElement(self, name: str) -> None:
        self.builder.end(name)
        if _is_placeholder(self.opened.pop()) and self.opened:
            del self.opened[-1][-1]


def parse_xml(text: str) -> Element:
    """The root element, without placeholders. A prefixed name matches no tag of SDF's."""
    # Entities cannot be declared. An external DTD may be named, and SAX never opens it.
    parser, tree = create_parser(forbid_entities=True, forbid_external=False), _Tree()
    parser.setContentHandler(tree)
    try:
        parser.feed(_LOOSE.sub(_strict, text))
        parser.close()
    except DefusedXmlException:
        raise InputError("XML entity declarations are refused") from None
    except SAXParseException as error:
        line, cause = error.getLineNumber(), error.getMessage()
        raise InputError(f"not valid XML: line {line}: {cause}") from None
    return tree.builder.close()
