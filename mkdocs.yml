site_name: odefit
use_directory_urls: false
strict: true
hooks: [manual/pages.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
# manual/pages.py makes the first page, the tutorials and the reference.
nav:
  - index.md
  - Using odefit: [models.md, data.md, fitting.md, analysis.md, populations.md, communities.md, command-line.md, switching.md]
  - Background: [method.md, formats.md, limits.md, benchmarks.md, architecture.md, contributing.md]
