from xml.etree import ElementTree

import numpy as np

from ogam_core import GAMClassifier, OnlineGAM

NAME = "<u>size</u> in $"


def test_a_fitted_model_displays_its_terms_by_size_and_keeps_names_as_text():
    x, weak, noise = np.random.default_rng(0).random((3, 2000))
    rows = {NAME: x, "weak": weak, "group": weak > 0.5}
    model = GAMClassifier(f"y ~ weak + s(`{NAME}`) + C(group)").fit(rows, x > noise)
    html = model._repr_mimebundle_(include=None, exclude=None)["text/html"]
    assert html == model._repr_html_()
    page = ElementTree.fromstring(html.replace("<br>", "<br/>"))
    assert (page.find(".//tbody/tr/td").text, page.find(".//u")) == (NAME, None)
    assert len(page.findall(".//svg")) == 3
    assert "2,000 rows" in html
    assert "AUC 0.8" in html  # 5/6 for this law


def test_a_model_with_no_rows_displays_its_options():
    assert "y ~ s(x)" in OnlineGAM("y ~ s(x)")._repr_html_()
