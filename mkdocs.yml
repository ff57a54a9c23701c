site_name: nlmixed
site_description: Linear, nonlinear and generalized mixed-effects models in statsmodels' style
theme: readthedocs

nav:
  - Start: index.md
  - Formulas: formulas.md
  - Data: data.md
  - Coming from nlme: from-nlme.md
  # Models
  - Covariance structures: structures.md
  - Several outcomes: outcomes.md
  - Dosing: dosing.md
  - Working with a model: models.md
  - Families: families.md
  - Heavy tails: tails.md

  # Fitting
  - Choosing a method: methods.md
  - When a fit struggles: troubleshooting.md
  - Linearised methods: linearised.md
  - Integrated likelihoods: integrated.md
  - Two-stage methods: two-stage.md
  - Bayesian fits: bayes.md

  # Results
  - Results: results.md
  - Tests and intervals: inference.md
  - Small-sample degrees of freedom: small-samples.md
  - Comparing fits: comparing.md
  - Profiles, bootstrap and influence: resampling.md
  - Prediction and simulation: prediction.md
  - Diagnostics and plots: diagnostics.md
  - Tables and saving: reporting.md

  # Reference
  - Limits: limits.md
  - API: api.md

markdown_extensions:
  - tables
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
            filters: ["!^_"]
            allow_inspection: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
