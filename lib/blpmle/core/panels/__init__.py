"""The likelihood on real panels: fixed effects, and persistent or heavy-tailed shocks.

Shocks are (N, 2) here. A row's density reads W of them: its own two and, with persistence, those
of the row before it in its series. L counts the law's parameters, and G the effects.
"""
