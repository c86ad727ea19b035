name: names
summary: For matching names that were transliterated or mistyped.
python:
  - anyascii==0.3.3
  - RapidFuzz==4.0.1
