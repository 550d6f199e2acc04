"""A Griffe extension for the two ways in which our docstrings differ from what Griffe reads."""

import re

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            # Only "Examples" is shown as code, and Markdown has no roles such as :func:.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = re.sub(r":[a-z]+:`", "`", text)
