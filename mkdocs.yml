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
      - Guide: guide.md
      - From other tools: migrating.md
  - Gallery:
      - A logger's file: gallery/rig.md
      - Hidden states: gallery/hidden.md
      - Dead time: gallery/dead_time.md
      - Doses: gallery/doses.md
      - Counts: gallery/counts.md
      - A PEtab problem: gallery/petab.md
      - A missing term: gallery/missing_term.md
      - A curve: gallery/curve.md
      - A fleet: gallery/fleet.md
      - A thermostat: gallery/thermostat.md
      - A double well: gallery/double_well.md
      - Wear, in C: gallery/wear.md
      - A controller: gallery/controller.md
      - Serving: gallery/serving.md
  - Fit:
      - models.md
      - files.md
      - conditions.md
      - triggers.md
      - functions.md
      - populations.md
      - long_tables.md
      - noise.md
      - stochastic.md
      - sbml.md
      - criteria.md
      - results.md
      - warnings.md
      - Predictions: prediction.md
      - discovery.md
      - command.md
      - fleets.md
  - Control:
      - planning.md
      - control.md
      - fmu.md
  - Deploy:
      - deployment.md
      - embedded.md
  - Background:
      - method.md
      - networks.md
      - architecture.md
      - figures.md
      - experiments.md
      - real_data.md
  - api.md
