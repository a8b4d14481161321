site_name: torch_lbfgs
site_description: L-BFGS and the quasi-Newton family for PyTorch
docs_dir: build/docs # which docs/build_site.py fills
use_directory_urls: false # so that the site also works from a folder
extra_css: [site.css]
theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - Solve a differential equation: tutorial-equation.md
      - Fine-tune a pretrained network: tutorial-fine-tuning.md
  - How-to guides:
      - from-torch.md
      - solve.md
      - inverse.md
      - pinns.md
      - recipes.md
      - marching.md
      - fine-tuning.md
      - gauss-newton.md
      - batched.md
      - large-scale.md
  - Explanation:
      - how-it-works.md
      - methods.md
      - devices.md
      - architecture.md
  - Reference:
      - Options and checkpoints: reference.md
      - collocation: collocation.md
      - status.md
      - api.md
  - Benchmarks:
      - The optimizers: benchmarks.md
      - Equations: benchmarks-solve.md
