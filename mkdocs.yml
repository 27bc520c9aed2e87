site_name: habitatrf
site_dir: build/site
strict: true
hooks: [tools/site_pages.py]
theme:
  name: material
  font: false  # nothing is fetched
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.sections, search.highlight]
extra:
  generator: false
  polyfills: [iframe-worker.js]
extra_css: [site.css]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
