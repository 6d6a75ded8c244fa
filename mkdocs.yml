site_name: invgft
site_dir: build/site
use_directory_urls: false # so that the pages also work when opened as files
strict: true
hooks: [docs/generate.py]
exclude_docs: |
  /generate.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # which would be fetched from another site
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [solver, service]
          options:
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Start: index.md
  - Compute in Python:
      - library.md
      - labels.md
      - sessions.md
      - blocks.md
  - Model correlations:
      - models.md
      - recipes.md
      - derivatives.md
      - frameworks.md
  - Process files and datasets:
      - files.md
      - datasets.md
  - Use the service:
      - client.md
      - http.md
      - jobs.md
      - languages.md
  - Run the service:
      - deployment.md
      - front-ends.md
  - Look up:
      - Python reference: reference.md
      - Commands: commands.md
      - performance.md
      - Changelog: CHANGELOG.md
  - Understand and contribute:
      - kernel.md
      - reproduction.md
      - architecture.md
      - contributing.md
