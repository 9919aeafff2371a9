site_name: kbinn_tf
site_description: Parameters and missing terms of differential equations, from noisy measurements.
use_directory_urls: false # so that the pages also open from the disk
theme:
  name: material
  font: false # Nothing is fetched from the network.
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions: [tables, attr_list, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 110
            members_order: source
            heading_level: 3
            filters: ["!^_"]
nav:
  - Home: index.md
  - Start:
      - Your first fit: guide.md
      - From other tools: migrating.md
  - How-to:
      - Declare a model: models.md
      - Describe the conditions: conditions.md
      - Declare sensor noise: noise.md
      - Fit a robot or a drone: vectors.md
      - Fit impacts and relays: triggers.md
      - Fit delays and constraints: delays.md
      - Fit under strong noise: stochastic.md
      - Fit units that differ: populations.md
      - Fit a dosing table: doses.md
      - Fit SBML and PEtab: sbml.md
      - Fit many files: batch.md
      - Choose the criterion: criteria.md
      - Complete a model: completion.md
      - Find missing terms: discovery.md
      - Learn a function: functions.md
      - Predict and derive: prediction.md
      - Plan an experiment: planning.md
      - Design a controller: control.md
      - Use it in an MPC: mpc.md
      - Export an FMU: fmu.md
      - Run and serve the estimator: deployment.md
      - Run it in firmware: embedded.md
  - Reference:
      - Data files: files.md
      - Results: results.md
      - Warnings: warnings.md
      - The command: command.md
      - Python and options: api.md
      - The SavedModel: saved_model.md
      - Glossary: glossary.md
  - Method:
      - The fit: method.md
      - The networks: networks.md
      - Sampled and particle filters: filters.md
      - Functions, terms, additions: structure.md
      - Measurements: figures.md
      - Experiments: experiments.md
      - Architecture: architecture.md
