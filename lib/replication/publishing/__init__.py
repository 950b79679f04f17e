"""From notebooks to reports, exhibits and the paper. Nothing here knows any econometrics."""
