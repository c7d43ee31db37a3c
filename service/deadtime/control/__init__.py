"""Per-scan maths: models, delay lines, filters and control laws."""
