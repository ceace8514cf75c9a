import shutil

import pgrl_mm


def test_a_notebook_shows_a_short_summary_as_text(runs):
    run = pgrl_mm.load(shutil.copytree(runs["image"].path, "<i>run"))
    page = run._repr_html_()
    assert f"Accuracy (ACC): {run.metrics['acc']:.1%}" in page and run.summary().split(".")[0] in page
    assert "&lt;i&gt;run" in page and "<i>" not in page
    assert pgrl_mm.Run("nowhere")._repr_html_() is None
