"""The hooks that build the site. `mkdocs build --strict` in .ci/run checks the site itself."""

from runpy import run_path

import pytest
from support import ROOT


def hook(name):
    return run_path(str(ROOT / f"scripts/site/{name}.py"))


def test_a_link_out_of_docs_leads_to_a_page_of_the_site():
    relinked, linked = hook("repository")["relinked"], []
    page = "[a](../examples/autoencoder.py) [b](../README.md#top) [c](api.md) `[d](../LICENSE)`"
    assert relinked(page, "docs/install.md", linked) == (
        "[a](repository/examples/autoencoder.py.md) [b](repository/README.md#top) [c](api.md) "
        "`[d](../LICENSE)`"
    )
    assert linked == ["examples/autoencoder.py", "README.md", "docs/api.md"]
    assert relinked("[c](docs/api.md) [e](no.py)", "README.md", []) == "[c](../api.md) [e](no.py)"


def test_a_formula_is_rendered_or_refused():
    mathml = hook("mathematics")["mathml"]
    assert mathml(r"\begin{aligned} a &= b \\ c &= d \end{aligned}", "block").count("<mtr>") == 2
    with pytest.raises(ValueError, match="nonsense is not known"):
        mathml(r"\nonsense x", "inline")
