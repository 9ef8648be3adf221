import os
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
os.environ["DASK_LOGGING__DISTRIBUTED"] = "warning"  # the cluster example is chatty
warnings.filterwarnings("error", category=UserWarning, module="__main__")  # from an example

project = "sklearn-csgp"
copyright = "the sklearn-csgp developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
    "sphinx-mathjax-offline",  # formulas then need no network
    "roles",
]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
strip_signature_backslash = True  # without it, fitted attributes lose their last underscore

html_theme = "furo"
html_title = project
html_use_index = False  # the glossary and the search serve, and fit a phone
html_static_path = ["static"]
html_css_files = ["manual.css"]

bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
bibtex_reference_style = "author_year"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "run_stale_examples": True,  # the package may have changed, even if they have not
    "write_computation_times": False,
}
