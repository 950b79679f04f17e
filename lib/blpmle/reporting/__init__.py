"""Results as text, HTML, LaTeX, figures and files."""
