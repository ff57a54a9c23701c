site_name: nlmixed
site_description: Linear, nonlinear and generalized mixed-effects models in statsmodels' style
theme: readthedocs
extra_css: [manual.css]
hooks: [scripts/pages.py]  # runs each page's code, and shows its output

nav:
  - Start: index.md
  - Installing: installing.md
  - Tutorial: tutorial.md
  - Guides:
      - Growth curves: growth.md
      - Clinical trials: trials.md
      - Designed experiments: experiments.md
      - Counts: counts.md
      - Dose-response curves: dose-response.md
      - Population pharmacokinetics: pharmacokinetics.md
  - Coming from:
      - R: from-nlme.md
      - NONMEM and nlmixr2: from-nonmem.md
      - statsmodels: from-statsmodels.md
  - Models:
      - Formulas: formulas.md
      - Data: data.md
      - Covariance structures: structures.md
      - Crossed random effects: crossed.md
      - Several outcomes: outcomes.md
      - Dosing: dosing.md
      - Differential equations: ode.md
      - Events: events.md
      - Families: families.md
      - Censoring and lifetimes: censoring.md
      - Written-out and joint models: likelihoods.md
      - Heavy tails: tails.md
      - Skewed random effects: skewness.md
      - Repeated measures in a trial: mmrm.md
      - Working with a model: models.md
  - Methods:
      - Choosing a method: methods.md
      - Linearised methods: linearised.md
      - Integrated likelihoods: integrated.md
      - Two-stage methods: two-stage.md
      - Bayesian fits: bayes.md
      - Troubleshooting: troubleshooting.md
  - Results:
      - Results: results.md
      - Tests and intervals: inference.md
      - Marginal means: means.md
      - Degrees of freedom: small-samples.md
      - Comparing fits: comparing.md
      - Profiles, bootstrap and influence: resampling.md
      - Prediction and simulation: prediction.md
      - Diagnostics and plots: diagnostics.md
      - Reporting and saving: reporting.md
  - Reference:
      - Validation: validation.md
      - Performance: performance.md
      - Limits: limits.md
      - File format: file-format.md
      - Architecture: architecture.md
      - API: api.md
  - Appendices:
      - Glossary: glossary.md
      - The five papers: papers.md
      - Differences from R and the papers: differences.md
      - Bibliography: bibliography.md

validation:
  anchors: warn

markdown_extensions:
  - tables
  - md_in_html
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            extensions: [scripts/docstrings.py]
            filters: ["!^_"]
            group_by_category: false  # so that members come in the order of their list
            allow_inspection: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
