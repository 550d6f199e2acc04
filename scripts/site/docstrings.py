"""A Griffe extension for the ways in which our docstrings differ from what Griffe reads."""

import re

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            # Only "Examples" is shown as code, and Markdown has no roles such as :func:.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = re.sub(r":[a-z]+:`", "`", text)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        # A tuple takes its arguments in __new__, and Griffe looks for them only in __init__.
        if "__new__" in cls.members:
            cls.members.setdefault("__init__", cls.members["__new__"])
