"""Tables, figures and in-text numbers, made from the automobile result files alone."""
