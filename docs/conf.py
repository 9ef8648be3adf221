project = "sklearn-csgp"
copyright = "the sklearn-csgp developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}
