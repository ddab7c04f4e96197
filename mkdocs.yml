site_name: jaxsos
site_description: Population optimizers in pure-functional JAX
use_directory_urls: false
exclude_docs: |
  *.py
  *.in
  __pycache__/
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # As in the repository, an anchor keeps its Greek letters.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            filters: ["!^_"]
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Start:
      - Installation: index.md
      - Tutorial: tutorial.md
      - Troubleshooting: troubleshooting.md
      - Glossary: glossary.md
  - Solving a problem:
      - Using minimize: minimize.md
      - Choosing a method: choosing.md
      - Searching from a start: unbounded.md
      - Constraints: constraints.md
      - Discrete variables: discrete.md
      - Noise: noise.md
      - Objectives outside JAX: outside-jax.md
      - Stopping and watching: stopping.md
      - Checkpoints: checkpoints.md
  - Research code:
      - Inside your JAX program: transformations.md
      - Gradients through a search: gradients.md
      - Your own loop, compiled: own-loop.md
      - Many problems at once: sweep.md
      - Fitting with diffrax: diffrax.md
  - Writing a paper:
      - Your own method: adding-a-method.md
      - Problems: problems.md
      - Studies: studies.md
      - Statistics: statistics.md
  - Methods:
      - All methods: methods.md
      - The default: adaptive-sos.md
      - Searching with gradients: memetic.md
      - Baselines: baselines.md
      - The five papers:
          - Overview: papers/README.md
          - SOS phases: papers/sos-phases.md
          - CESOS: papers/cesos.md
          - ε-SOSMS: papers/epsilon-sosms.md
          - Cloud bat: papers/cloud-bat.md
          - HSOMA: papers/hsoma.md
          - How they were read: readings.md
  - Reference:
      - Python: api.md
      - Command line: cli.md
      - Performance: performance.md
      - Compatibility: compatibility.md
      - Study store format: store-format.md
  - How it works:
      - Architecture: architecture.md
      - Tracing an objective: tracing.md
