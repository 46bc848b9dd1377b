site_name: gdbls_jax
site_description: Minimise an expected loss within a budget, in JAX, with nothing to tune
exclude_docs: "*.py"
extra_css: [style.css]
hooks: [docs/typeset.py]

nav:
  - A first solve: index.md
  - Choosing a method: choosing.md
  - Worked examples:
      - Stock levels: examples/stock.md
      - A portfolio: examples/portfolio.md
      - A regression: examples/regression.md
      - Variational inference: examples/variational.md
      - An inventory in plain Python: examples/inventory.md
      - A network as a policy: examples/policy.md
  - Guides:
      - Data and models: data.md
      - Error bars: errors.md
      - After the fit: inference.md
      - Constraints: constraints.md
      - Functions of means: means.md
      - Sobol points: sobol.md
      - Simulators with no gradient: simulators.md
      - Networks, Optax and callbacks: networks.md
      - GPUs and many runs: devices.md
      - When a run is flagged: status.md
      - Derivatives: derivatives.md
      - Precision and compilation: compilation.md
  - The algorithms:
      - Methods and checks: algorithms.md
      - The paper's results: paper.md
  - Reference: api.md
  - Measurements: measurements.md
  - The code: code.md

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
