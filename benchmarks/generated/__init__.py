"""Generated problems, each judged by Clarabel. `python -m generated --help` lists the options.

A run is drawn from four independent choices:

- a family (`families`), which gives a well-scaled `model.Model` built from `atoms`;
- what is wrong with its data (`flaws` and `units`);
- how it is written (`writing`);
- how it is run (`runners` and `starts`).

`cases` makes the draws, `judge` compares each result with the `oracle`, and `campaign` runs many.
"""
