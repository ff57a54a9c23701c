"""From a frame to subjects, rows and design columns. The only place that sorts or drops rows."""
