site_name: bayes-mlfi
site_description: Bayesian multi-state models of health and mortality, from records to premiums
strict: true
use_directory_urls: false  # so that the built files also open from disk

# A new page or notebook needs one line here. notebooks/NAME.ipynb is listed as notebooks/NAME.md.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Prepare data:
          - Layouts and files: data.md
          - The HRS: hrs.md
          - experience.md
          - rate-tables.md
      - Choose a model:
          - The models: models.md
          - terms.md
          - clocks.md
          - factor.md
          - shocks.md
          - panel.md
          - latent-states.md
          - survey-design.md
          - nation.md
          - hidden-care.md
          - extending.md
          - Coming from msm, elect or IMaCh: msm.md
      - Check a fit:
          - diagnostics.md
          - testing-the-answer.md
          - comparison.md
          - calibration.md
          - report.md
      - Get answers:
          - projection.md
          - histories.md
          - health-expectancies.md
          - populations.md
          - pricing.md
          - book.md
  - Worked examples:
      - A first fit: notebooks/1-first-fit.md
      - The papers reproduced: notebooks/2-the-papers-reproduced.md
      - From the HRS to a premium: notebooks/3-hrs-from-file-to-premium.md
      - Hidden care: notebooks/4-hidden-care.md
      - Extending the model: notebooks/5-extending-the-model.md
      - Health expectancies: notebooks/6-health-expectancies.md
      - A rate card and a stressed book: notebooks/7-rate-card-and-book.md
      - Is my data Markov?: notebooks/8-is-my-data-markov.md
      - A clinical study: notebooks/9-a-clinical-study.md
      - A nation's data: notebooks/10-a-nation.md
      - From claims to a rate card: notebooks/11-from-claims-to-a-rate-card.md
  - Reference:
      - Look something up:
          - model-file.md
          - data-checks.md
          - api.md
          - reference/bayes_mlfi.md
          - reference/plots.md
          - reference/hidden.md
          - cli.md
          - saved-fits.md
          - upgrading.md
          - glossary.md
      - Judge the tool:
          - validation.md
          - reproduction.md
          - benchmarks.md
          - limits.md
      - Change it:
          - architecture.md
          - writing-docs.md

theme:
  name: material
  font: false  # web fonts would need the network
  features: [content.code.copy, navigation.footer, search.highlight]
extra:
  generator: false
extra_css: [site/extra.css]

hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
watch: [bayes_mlfi, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Keys taken as **keywords are documented, though the signature does not name them.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/site/docstrings.py]
            filters:
              - "!^_"
              # Members that only the package, or PyMC, calls. tests/test_help.py reads this list.
              - "!^(multipliers|fixed_factor|check_applies|parts|kind|profiles|setting)$"
              - "!^(to_record|from_record|rv_op|logp|support_point)$"
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
