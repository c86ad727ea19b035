name: tantivy
summary: The inverted index, for ranked search by text.
extra: tantivy
python:
  - tantivy==0.27.0
