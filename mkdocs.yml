site_name: bssm_jax
site_description: DC programming in JAX
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: ["docs/hooks.py:Manual"]
            filters: ["!^_"]
            force_inspection: true
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - Examples:
      - examples/index.md
      - examples/ramp.md
      - examples/denoising.md
      - examples/phase.md
      - examples/portfolio.md
      - examples/quantile.md
      - examples/trimmed.md
      - examples/pca.md
      - examples/completion.md
      - examples/feedback.md
      - examples/obstacles.md
      - examples/control.md
      - examples/hyperparameter.md
      - examples/fusion.md
  - splitting.md
  - kinks.md
  - methods.md
  - constraints.md
  - matrices.md
  - cvxpy.md
  - derivatives.md
  - multistart.md
  - loops.md
  - jax.md
  - problems.md
  - estimators.md
  - troubleshooting.md
  - migrating.md
  - api.md
  - paper.md
  - performance.md
  - architecture.md
