site_name: slp-sweep
site_dir: build/site
use_directory_urls: false  # so that it can be read from the disk too

theme:
  name: material
  font: false  # no request leaves the site
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            inherited_members: true
            # The rest of a compiled model, and of a comparison, is not public.
            filters: ["!^_", "!^(is_elastic|hessian|symbolic_.*|values|with_pairs)$"]

nav:
  - Home: index.md
  - concepts.md
  - Tutorials:
      - Run a sweep: tutorials/sweep.md
      - Calibrate your solver: tutorials/calibration.md
      - Guard a solver: tutorials/regression.md
      - Plan a blend: tutorials/planning.md
  - Reference:
      - command.md
      - sweeps.md
      - results.md
      - reports.md
      - clusters.md
      - calibration.md
      - regression.md
      - solvers.md
      - executables.md
      - models.md
      - Projects: projects.md
      - planning.md
      - diagnosis.md
      - clients.md
      - convergence.md
      - controls.md
      - api.md
  - Measurements: [benchmarks.md, studies.md, repeating.md]
  - Inside: [method.md, architecture.md]
