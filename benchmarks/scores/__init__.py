"""The sets of problems on which success is judged. Each yields a `Verdict` for each of its runs."""
