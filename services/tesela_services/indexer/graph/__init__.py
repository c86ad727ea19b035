"""The graph engine: reports in Ladybug, an embedded database that speaks Cypher."""
