"""Evidence on a fit's assumptions, from its residuals and its search.

`residuals` has the statistical tests, `verdicts` turns them into a report with advice, and `figure`
draws them.
"""
