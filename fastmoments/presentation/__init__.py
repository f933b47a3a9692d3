"""Results as records, tables and pictures. Users' text stays text in every format."""
